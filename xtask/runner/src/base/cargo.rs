//! Asking cargo about a workspace, and about what it has built.

use std::process::{Command, ExitStatus};

use anyhow::Result;
use cargo_metadata::{Artifact, Message, Metadata, MetadataCommand};

use super::process::{capture, output};

/// Runs `cargo metadata` with `options`.
pub fn metadata(cargo: &mut Command, options: &[&str]) -> Result<Metadata> {
    let json = capture(cargo.args(["metadata", "--format-version=1"]).args(options))?;
    Ok(MetadataCommand::parse(json)?)
}

/// Runs a `cargo` that builds something, with its messages on our stderr. The inner error is cargo's
/// status if the build failed.
pub fn build(cargo: &mut Command) -> Result<Result<Vec<Artifact>, ExitStatus>> {
    let output = output(cargo.arg("--message-format=json-render-diagnostics"))?;
    let mut artifacts = Vec::new();
    for message in Message::parse_stream(&*output.stdout) {
        if let Message::CompilerArtifact(artifact) = message? {
            artifacts.push(artifact);
        }
    }
    Ok(if output.status.success() { Ok(artifacts) } else { Err(output.status) })
}
