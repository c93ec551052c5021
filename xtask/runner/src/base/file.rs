//! Writing a whole file or none, and temporary folders that no signal leaves behind.
//!
//! A file is written in a temporary folder beside its destination, and renamed when it is whole. So
//! a full disk or a kill leaves the destination as it was.

use std::env;
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

/// Replaces the file at `path` by `contents`. After an error or a kill, it is as it was before.
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    write_with(path, |new| Ok(fs::write(new, contents)?))
}

/// Like [`write()`], for a file that `make` creates at the path that it is given.
pub fn write_with(path: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    replace(path, make).with_context(|| format!("cannot write {}", path.display()))
}

/// Writes a whole file at `path`, unless something is there already. Returns whether it did.
pub fn create(path: &Path, contents: impl AsRef<[u8]>) -> Result<bool> {
    let create = || {
        if path.symlink_metadata().is_ok() {
            return anyhow::Ok(false);
        }
        let folder = TempDir::beside(path)?;
        let new = folder.path().join("new");
        fs::write(&new, contents)?;
        File::open(&new)?.sync_all()?;
        match fs::hard_link(&new, path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(false),
            // FAT and the shared folders of virtual machines have no hard links.
            Err(_) => fs::rename(new, path)?,
            Ok(()) => {}
        }
        Ok(true)
    };
    create().with_context(|| format!("cannot create {}", path.display()))
}

/// Whether the first 256 MiB of a file contain `wanted`, whose first byte must not occur in it again.
/// The limit keeps the search of a large disk image short.
pub fn contains(path: &Path, wanted: &[u8]) -> io::Result<bool> {
    let mut bytes = BufReader::new(File::open(path)?.take(256 << 20));
    while bytes.skip_until(wanted[0])? > 0 {
        let mut rest = &wanted[1..];
        while !rest.is_empty() && bytes.fill_buf()?.first() == rest.first() {
            bytes.consume(1);
            rest = &rest[1..];
        }
        if rest.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn replace(path: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let old = path.metadata().ok();
    // A pipe or a device, such as /dev/stdout, holds no old contents, and must not be renamed over.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return make(path);
    }
    let path = follow_links(path)?;
    let folder = TempDir::beside(&path)?;
    let new = folder.path().join("new");
    make(&new)?;
    // Some file systems report a full disk only now.
    File::open(&new)?.sync_all()?;
    if let Some(old) = old {
        fs::set_permissions(&new, old.permissions())?;
    }
    Ok(fs::rename(new, path)?)
}

/// The file that `path` leads to, which need not exist.
fn follow_links(path: &Path) -> Result<PathBuf> {
    /// Linux's limit.
    const MOST_LINKS: usize = 40;
    let mut path = path.to_owned();
    for _ in 0..MOST_LINKS {
        match path.read_link() {
            Ok(target) => path.set_file_name(target),
            Err(_) => return Ok(path),
        }
    }
    anyhow::bail!("it is a loop of symbolic links")
}

/// A private folder that is removed when this is dropped, or when the process dies.
///
/// No handler runs on SIGKILL, so a shell removes the folder. The shell is started before the folder
/// is made, and waits for the end of a pipe whose only writer is this process.
pub struct TempDir {
    path: PathBuf,
    remover: Child,
}

impl TempDir {
    /// Makes one in the system's folder for temporary files.
    pub fn new() -> Result<Self> {
        let parent = env::temp_dir();
        Self::inside(&parent)
            .with_context(|| format!("cannot make a temporary folder in {}", parent.display()))
    }

    /// Makes one on the file system of `file`, so that its contents can be renamed to that.
    pub fn beside(file: &Path) -> io::Result<Self> {
        Self::inside(std::path::absolute(file)?.parent().unwrap_or(file))
    }

    fn inside(parent: &Path) -> io::Result<Self> {
        let make = |path: &Path| {
            let mut remover = Command::new("/bin/sh")
                .args(["-c", r#"trap '' HUP INT TERM; read -r line; command -p rm -rf -- "$0""#])
                .arg(path)
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .process_group(0)
                .spawn()?;
            if let Err(error) = DirBuilder::new().mode(0o700).create(path) {
                // Whatever has that name is not ours to remove.
                remover.kill()?;
                remover.wait()?;
                return Err(error);
            }
            Ok(Self { path: path.to_owned(), remover })
        };
        let mut names = tempfile::Builder::new();
        Ok(names.prefix(".quarry-").disable_cleanup(true).make_in(parent, make)?.into_file())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for TempDir {
    fn drop(&mut self) {
        // `wait` closes the pipe first. It fails only if the shell is gone already.
        let _ = self.remover.wait();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let dir = TempDir::new().unwrap();
        let page = dir.path().join("page");
        let fail = || {
            write_with(&page, |new| {
                fs::write(new, "half")?;
                anyhow::bail!("the disk is full")
            })
        };
        assert!(format!("{:#}", fail().unwrap_err()).ends_with("page: the disk is full"));
        assert!(!page.exists());
        write(&page, "whole").unwrap();
        assert!(fail().is_err());
        assert_eq!(fs::read_to_string(&page).unwrap(), "whole");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }

    #[test]
    fn creating_never_replaces() {
        let dir = TempDir::new().unwrap();
        let lab = dir.path().join("lab.rs");
        assert!(create(&lab, "first").unwrap() && !create(&lab, "second").unwrap());
        assert_eq!(fs::read_to_string(&lab).unwrap(), "first");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }

    #[test]
    fn links_and_permissions_are_kept() {
        let dir = TempDir::new().unwrap();
        let [link, real] = ["link", "real"].map(|name| dir.path().join(name));
        symlink("real", &link).unwrap();
        write(&link, "first").unwrap();
        fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
        write(&link, "second").unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read_to_string(&real).unwrap(), "second");
        assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    }
}
