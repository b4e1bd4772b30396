//! From a file to checked, typed settings. Every default is in this module.
//!
//! Settings hold secrets, so none of them implements `Debug`.
//!
//! The files form layers. Each imports only those that are named before it here:
//!
//! 1. Plain data and text: `mistake`, `keys`, `unknown_key`, `encoding`, `pem_error`,
//!    `pem_blocks`, `pem`, `settings`.
//! 2. Single values: `units`, `variables`, `header_names`, `paths`, `purposes`, `machine`.
//! 3. The YAML tree: `outline`, `document`, `reader`, `node`.
//! 4. The sections: `tls_files`, `credentials`, `limits`, `listen`, `gateway`, `route`,
//!    `cashu_advice`, `top_level`.
//! 5. The way in: `load`.

mod cashu_advice;
mod credentials;
pub(crate) mod document;
mod encoding;
mod gateway;
mod header_names;
mod keys;
#[cfg(test)]
mod keys_tests;
mod limits;
mod listen;
mod load;
mod mistake;
mod node;
mod outline;
mod paths;
mod pem;
mod pem_blocks;
mod pem_error;
mod purposes;
mod reader;
mod route;
#[cfg(test)]
mod schema;
mod settings;
mod tls_files;
mod top_level;
pub(crate) mod units;
mod unknown_key;
mod variables;

#[cfg(feature = "ends")]
pub use gateway::socks;
#[cfg(feature = "ends")]
pub use header_names::{is_address_header, is_address_or_hop_header};
pub use load::{Loaded, LogOverrides, load_file, load_flags, reload_file};
pub use mistake::{Mistake, Mistakes};
pub use pem::KeyedCertificate;
#[cfg(feature = "ends")]
pub use pem::{read_roots, unused_blocks};
pub use pem_error::PemError;
pub use reader::Sources;
pub use settings::*;
