//! The box's own copy of the records, and the file or feed that fills it.

pub mod assembler;
mod bad_records;
pub mod change;
pub mod client;
pub mod copy;
mod feed;
mod key_index;
pub mod on_demand;
pub mod page;
pub mod self_check;
mod signals;
pub mod source;
pub mod tables;
mod usage;
mod wait;
mod writer;

pub use self::feed::FeedTasks;
pub use self::signals::Signals;
pub use self::source::{Source, View};
pub use self::writer::{DiskWriter, restore_clock};
