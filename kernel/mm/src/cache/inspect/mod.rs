//! Looking at caches without changing them: statistics, look-ups, reports and the audit.

mod audit;
mod lookup;
mod stats;

pub use audit::ObjectCensus;
pub use lookup::{MagazineInfo, MagazinePlace, ObjectInfo, ObjectState};
pub use stats::CacheStats;
