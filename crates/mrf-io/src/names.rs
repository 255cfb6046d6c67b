//! Names in text: bare, or in quotes with JSON's escapes.

use std::borrow::Cow;

/// An error shows no more of a name or a token.
pub(crate) const SHOWN_LENGTH: usize = 60;

/// A name as a file has it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Word<'a>(pub(crate) &'a str);

impl<'a> Word<'a> {
    pub(crate) fn is_quoted(self) -> bool {
        self.0.starts_with('"')
    }

    /// Without its quotes.
    pub(crate) fn text(self) -> &'a str {
        self.0.strip_prefix('"').map_or(self.0, |rest| rest.strip_suffix('"').unwrap_or(rest))
    }

    /// Also without its escapes. A backslash that begins none stands for itself.
    pub(crate) fn name(self) -> Cow<'a, str> {
        let unescaped =
            (self.is_quoted() && self.0.contains('\\')).then(|| serde_json::from_str::<String>(self.0).ok());
        unescaped.flatten().map_or(self.text().into(), Cow::from)
    }

    /// For an error.
    pub(crate) fn shown(self) -> String {
        shown(&self.name())
    }
}

/// The end of the quoted word that begins at `from`, which is that of its line if it is not closed.
pub(crate) fn quoted_end(text: &[u8], from: usize) -> usize {
    quoted_end_before(text, from, b"\n\r")
}

/// The end of the text in quotes that begins at `from`, or else the place of the first of `stops`.
pub(crate) fn quoted_end_before(text: &[u8], from: usize, stops: &[u8]) -> usize {
    let mut at = from + 1;
    loop {
        match text[at..] {
            [] => return at,
            [byte, ..] if stops.contains(&byte) => return at,
            [b'"', ..] => return at + 1,
            [b'\\', b'"' | b'\\', ..] => at += 2,
            _ => at += 1,
        }
    }
}

/// For an error: in quotes, escaped and cut short.
pub(crate) fn shown(name: &str) -> String {
    format!("{:?}", format!("{name:.SHOWN_LENGTH$}"))
}

/// Whether a character shows as itself, and is read back as itself.
fn is_visible(character: char) -> bool {
    // A letter before it keeps a combining mark from being escaped.
    character == '\''
        || String::from_iter(['a', character]).escape_debug().count() == 2 && character != '\u{2212}'
}

/// As a JSON string in which all is visible.
pub(crate) fn quoted(name: &str) -> String {
    let escaped = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if is_visible(character) => character.into(),
        _ => character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect(),
    };
    format!("\"{}\"", name.chars().map(escaped).collect::<String>())
}

/// A name as evidence takes it, and as a terminal may show it. It is plumbing, and may change.
pub fn as_word(name: &str) -> String {
    let is_plain =
        !name.is_empty() && name.chars().all(|character| is_visible(character) && !" =#".contains(character));
    if is_plain { name.to_owned() } else { quoted(name) }
}

/// A message whose control characters cannot act on a terminal. It is plumbing, and may change.
pub fn printable(message: &str) -> String {
    let escaped = |character: char| match character.is_control() {
        true => character.escape_debug().to_string(),
        false => character.into(),
    };
    message.chars().map(escaped).collect()
}
