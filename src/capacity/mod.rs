//! Who may hold how much.

mod descriptors;
mod process;
mod shares;

pub use descriptors::fit_to_descriptors;
pub use process::{Resident, release_freed_pages};
pub use shares::{Holder, Share, ShareCharge, SharePermit, Shares};
