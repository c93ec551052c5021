//! The folder that holds everything set-up fetches or builds.
//!
//! Each item is made under a temporary name and renamed when whole, under a lock of its own. So
//! an item that exists is complete, a warm run takes no lock, different items are made at the
//! same time, and a run that was interrupted leaves only work that the next one picks up.

use std::env;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{self, Path, PathBuf};
use std::process;

use anyhow::{Context, Result};

use crate::base::status;

/// The set-up cache. It is shared by all checkouts and can be deleted at any time.
pub struct Cache {
    root: PathBuf,
}

impl Cache {
    /// `$QUARRY_CACHE`, or `quarry` in the user's cache folder.
    pub fn locate() -> Result<Self> {
        let var = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let root = var("QUARRY_CACHE")
            .or_else(|| Some(var("XDG_CACHE_HOME")?.join("quarry")))
            .or_else(|| Some(env::home_dir()?.join(".cache/quarry")))
            .context("there is no home folder; set QUARRY_CACHE to a folder for the tools")?;
        Ok(Self { root: path::absolute(root)? })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// A name for an item that changes whenever `recipe` does.
    pub fn name(stem: &str, recipe: impl Hash) -> String {
        let mut hasher = DefaultHasher::new();
        recipe.hash(&mut hasher);
        format!("{stem}-{:016x}", hasher.finish())
    }

    /// Returns the item called `name`, first calling `make` if there is none.
    ///
    /// `make` is given the path to fill. Whatever an interrupted call left there is still
    /// there.
    pub fn item(&self, name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
        let item = self.root.join(name);
        if !item.exists() {
            let _lock = self.lock(name)?;
            if !item.exists() {
                let partial = self.root.join(format!("{name}.partial"));
                make(&partial)?;
                fs::rename(&partial, &item)?;
            }
        }
        Ok(item)
    }

    /// Waits for the sole use of `name`. The lock goes with the process, so it is never stale.
    pub fn lock(&self, name: &str) -> Result<File> {
        let path = self.root.join("locks").join(name.replace('/', "-"));
        let file = fs::create_dir_all(self.root.join("locks"))
            .and_then(|()| File::options().create(true).append(true).open(&path))
            .with_context(|| {
                let root = self.root.display();
                format!("cannot write to {root}; set QUARRY_CACHE to another folder")
            })?;
        // The file names its holder. Our own threads show their progress, so need no message.
        let us = process::id().to_string();
        if file.try_lock().is_err() {
            if fs::read_to_string(&path).is_ok_and(|holder| !holder.is_empty() && holder != us) {
                status("Waiting", format_args!("for another set-up to make {name}"));
            }
            file.lock().context("cannot lock the cache")?;
        }
        fs::write(path, us)?;
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::thread;

    use super::*;

    #[test]
    fn an_interrupted_item_is_resumed_and_never_seen_half_made() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache { root: dir.path().join("cache") };
        let interrupted = cache.item("tool", |partial| {
            fs::write(partial, "first half")?;
            anyhow::bail!("interrupted")
        });
        assert!(interrupted.is_err());
        assert!(!cache.root.join("tool").exists());

        let item = cache.item("tool", |partial| {
            Ok(fs::write(partial, fs::read_to_string(partial)? + ", second half")?)
        });
        assert_eq!(fs::read_to_string(item.unwrap()).unwrap(), "first half, second half");
    }

    #[test]
    fn concurrent_runs_make_an_item_once() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache { root: dir.path().to_owned() };
        let made = AtomicUsize::new(0);
        let make = |partial: &Path| {
            made.fetch_add(1, Ordering::Relaxed);
            thread::sleep(std::time::Duration::from_millis(50));
            Ok(fs::write(partial, "")?)
        };
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert!(cache.item("tool", make).unwrap().exists()));
            }
        });
        assert_eq!(made.into_inner(), 1);
    }

    #[test]
    fn an_unusable_folder_names_the_way_out() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let cache = Cache { root: file.path().join("cache") };
        let error = cache.item("tool", |_| Ok(())).unwrap_err();
        assert!(error.to_string().contains("QUARRY_CACHE"), "{error}");
    }
}
