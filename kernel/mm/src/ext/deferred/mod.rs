//! Frees that wait for lock-free readers, like Linux's `kfree_rcu`: the feature `deferred`.
//!
//! A reader that takes no lock may still be looking at an object after a writer has unlinked it.
//! So a *deferred* free only queues the object. It runs none of the owner's code, and is safe under
//! any lock. Once a [grace period](grace) has passed, no reader can see the object, and it is
//! *released*: its value is dropped, and it is freed.
//!
//! The cache's next allocation releases a batch, so a busy cache keeps up with its own frees.
//! Reclaim releases the rest, and waits for readers only when a request is about to fail.
//!
//! The core calls [`DeferredFrees`], of which each cache has one.

mod cache;
mod grace;
mod published;
mod queue;
mod release;

pub use cache::DeferredCache;
pub use published::Published;
pub use queue::DeferredStats;
pub(crate) use release::DeferredFrees;
