//! What to tell a user whose system lacks a tool that we cannot fetch.

use std::fs;

/// The family of the running system, as far as package names go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    Debian,
    Fedora,
    Arch,
    Suse,
    Alpine,
    MacOs,
    Other,
}

impl System {
    pub fn detect() -> Self {
        if cfg!(target_os = "macos") {
            return Self::MacOs;
        }
        Self::from_os_release(&fs::read_to_string("/etc/os-release").unwrap_or_default())
    }

    fn from_os_release(text: &str) -> Self {
        text.lines()
            .filter_map(|line| line.strip_prefix("ID=").or(line.strip_prefix("ID_LIKE=")))
            .flat_map(|ids| ids.trim_matches(['"', '\'']).split_whitespace())
            .find_map(|id| match id {
                "debian" | "ubuntu" => Some(Self::Debian),
                "fedora" => Some(Self::Fedora),
                "arch" => Some(Self::Arch),
                "suse" => Some(Self::Suse),
                "alpine" => Some(Self::Alpine),
                _ => None,
            })
            .unwrap_or(Self::Other)
    }

    /// How to get the QEMU of a `family` (x86, riscv or arm), with OVMF for the first.
    pub fn install_qemu(self, family: &str) -> String {
        let packages = |x86, riscv, arm| match family {
            "x86" => x86,
            "riscv" => riscv,
            _ => arm,
        };
        let (command, packages) = match self {
            Self::Debian => (
                "sudo apt-get install",
                packages("qemu-system-x86 ovmf", "qemu-system-riscv64", "qemu-system-arm"),
            ),
            Self::Fedora => (
                "sudo dnf install",
                packages("qemu-system-x86 edk2-ovmf", "qemu-system-riscv", "qemu-system-aarch64"),
            ),
            Self::Arch => (
                "sudo pacman -S",
                packages("qemu-system-x86 edk2-ovmf", "qemu-system-riscv", "qemu-system-aarch64"),
            ),
            Self::Suse => (
                "sudo zypper install",
                packages("qemu-x86 qemu-ovmf-x86_64", "qemu-extra", "qemu-arm"),
            ),
            Self::Alpine => (
                "doas apk add",
                packages("qemu-system-x86_64 ovmf", "qemu-system-riscv64", "qemu-system-aarch64"),
            ),
            Self::MacOs => ("brew install", "qemu"),
            Self::Other => ("your system's packages of", packages("QEMU and OVMF", "QEMU", "QEMU")),
        };
        format!("{command} {packages}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derived_systems_get_their_parents_advice() {
        for (os_release, system) in [
            ("VERSION_ID=\"12\"\nID=debian\n", System::Debian),
            ("ID=linuxmint\nID_LIKE=\"ubuntu debian\"\n", System::Debian),
            ("ID=\"rocky\"\nID_LIKE=\"rhel centos fedora\"\n", System::Fedora),
            ("ID=\"opensuse-leap\"\nID_LIKE=\"suse opensuse\"\n", System::Suse),
            ("ID=manjaro\nID_LIKE=arch\n", System::Arch),
            ("ID=nixos\n", System::Other),
            ("", System::Other),
        ] {
            assert_eq!(System::from_os_release(os_release), system, "{os_release}");
        }
    }
}
