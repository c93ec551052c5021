//! Finding Chromium, in which the view's page is tested.

use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use which::which;

use super::Cache;
use super::debian::Apt;

const VARIABLE: &str = "QUARRY_CHROMIUM";
const NAMES: [&str; 3] = ["chromium", "chromium-browser", "google-chrome"];

/// Gives the browser only the fonts of its own tree, so that it measures text alike on every machine.
const FONTS: &str = r#"<fontconfig>
  <dir prefix="relative">usr/share/fonts</dir>
  <cachedir prefix="xdg">fontconfig</cachedir>
  <alias binding="same"><family>system-ui</family><prefer><family>DejaVu Sans</family></prefer></alias>
  <alias><family>sans-serif</family><prefer><family>DejaVu Sans</family></prefer></alias>
</fontconfig>
"#;

/// The Chromium that the user chose, or the one on the path, or Debian's.
pub fn ensure() -> Result<PathBuf> {
    if let Some(chosen) = env::var_os(VARIABLE) {
        return which(&chosen).ok().with_context(|| {
            format!("{VARIABLE} names {}, which does not exist or cannot be run", chosen.display())
        });
    }
    if let Some(program) = NAMES.iter().find_map(|name| which(name).ok()) {
        return Ok(program);
    }
    let tree = Cache::locate()?.item("chromium", unpack).with_context(|| {
        format!("Chromium could not be set up; install it, or set {VARIABLE} to its path")
    })?;
    Ok(tree.join("chromium"))
}

/// Unpacks the browser, and writes a script that starts it with its own libraries and fonts.
fn unpack(tree: &Path) -> Result<()> {
    let packages = ["chromium-headless-shell", "chromium-common", "fonts-dejavu-core"];
    Apt::of_system()?.unpack(&packages, tree)?;
    let arch = env::consts::ARCH;
    let script = format!(
        r#"#!/bin/sh
tree=$(dirname "$0")
lib=$tree/usr/lib/{arch}-linux-gnu
export LD_LIBRARY_PATH="$lib:$lib/pulseaudio:$tree/lib/{arch}-linux-gnu:$tree/usr/lib/chromium"
export FONTCONFIG_FILE="$tree/fonts.conf" XDG_CACHE_HOME="$tree/cache"
exec "$tree/usr/lib/chromium/chromium-headless-shell" "$@"
"#
    );
    fs::write(tree.join("fonts.conf"), FONTS)?;
    fs::write(tree.join("chromium"), script)?;
    Ok(fs::set_permissions(tree.join("chromium"), Permissions::from_mode(0o755))?)
}
