//! Enums whose variants are chosen by name.

/// Declares an enum with its `ALL`, `name` and `Display` from one list of `Variant = "name",`, so that none can miss a
/// variant.
macro_rules! choices {
    (
        $(#[$attribute:meta])*
        pub enum $choice:ident {
            $($(#[$variant_attribute:meta])* $variant:ident = $name:literal,)*
        }
    ) => {
        $(#[$attribute])*
        pub enum $choice {
            $($(#[$variant_attribute])* $variant,)*
        }

        impl $choice {
            /// Every variant, in the order of their declaration.
            pub const ALL: &'static [$choice] = &[$($choice::$variant),*];

            /// The name on the command line and in reports.
            pub fn name(self) -> &'static str {
                match self {
                    $($choice::$variant => $name,)*
                }
            }
        }

        impl std::fmt::Display for $choice {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.pad(self.name())
            }
        }
    };
}

pub(crate) use choices;
