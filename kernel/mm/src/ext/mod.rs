//! The optional parts. The core can be read without any of them.
//!
//! Some are cargo features, as they are `CONFIG_` options in Linux. The core calls such a part by
//! name. When the feature is off, the module is replaced by one of the same name whose types are
//! empty and whose functions do nothing, so the core needs `cfg` only on its re-exports. The other
//! parts are built on the core, which never calls them.

#[cfg_attr(not(feature = "arenas"), path = "arena/off.rs")]
pub mod arena;
#[cfg_attr(not(feature = "compaction"), path = "compaction/off.rs")]
pub(crate) mod compaction;
#[cfg_attr(not(feature = "debug"), path = "debug/off.rs")]
pub(crate) mod debug;
#[cfg_attr(not(feature = "deferred"), path = "deferred/off.rs")]
pub(crate) mod deferred;
pub mod handle;
#[cfg(feature = "hosted")]
pub mod hosted;
#[cfg_attr(not(feature = "moving"), path = "moving/off.rs")]
pub(crate) mod moving;
pub mod report;
pub(crate) mod reserve;
pub mod ring;
pub(crate) mod shared;
#[cfg_attr(not(feature = "vmalloc"), path = "vmem/off.rs")]
pub mod vmem;
