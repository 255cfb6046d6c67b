//! After an edit of a few unary costs, only the points around it are worked on.
//!
//! A *region* is grown from the variables whose label is no longer a best one. It is solved with the messages across its border as
//! they are, which can only raise the bound. Its labelling must also fit the labels outside; where it does not, the next region
//! is grown, and further.

mod flow;
mod part;
mod region;

pub use flow::repair_flow;
pub use part::Part;
pub use region::Region;
