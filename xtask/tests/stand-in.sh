#!/bin/sh
# Plays rustup, rustc, cargo and QEMU on the make-believe systems of setup.rs.
read -r version <"$SYSTEM/version"
case "${0##*/} $*" in
"rustc --version") echo "rustc $version (stand-in)" ;;
rustc* | "rustup run 1.95.0 rustc"*) printf '%s\n' "$SYSTEM/rust" "$SYSTEM/rust/host/lib" ;;
"cargo config"*) ;;
"cargo locate-project"*) exit 1 ;;
"cargo metadata"*) echo "$METADATA" ;;
"cargo build"*) [ -z "$BUILD_FOR_EVER" ] || { command -p sleep 100 >"$BUILD_FOR_EVER" & wait; } ;;
cargo*) echo "cargo $* for $CARGO_BUILD_TARGET" ;;
qemu*) echo "QEMU emulator version $QEMU_VERSION (stand-in)" ;;
*) exit 1 ;;
esac
