//! Runs a program that prints a credential.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use crate::{Error, Result};

const MAX_OUTPUT: u64 = 1 << 20;

/// The JSON that `command` answers to `input`, or `None` if it says that it has no credential. Its output is never
/// quoted in an error.
pub async fn ask(mut command: Command, input: &[u8], timeout: Duration) -> Result<Option<serde_json::Value>> {
    let program = command.as_std().get_program().display().to_string();
    let failed = |cause: String| Error::Denied(format!("the credential helper {program} {cause}"));
    let run = async {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn()?;
        let mut output = Vec::new();
        if let (Some(mut stdin), Some(stdout)) = (child.stdin.take(), child.stdout.take()) {
            // A helper may answer without reading.
            stdin.write_all(input).await.ok();
            drop(stdin);
            stdout.take(MAX_OUTPUT).read_to_end(&mut output).await?;
        }
        std::io::Result::Ok((child.wait().await?, output))
    };
    match tokio::time::timeout(timeout, run).await {
        Err(_) => Err(failed(format!("did not answer within {timeout:?}"))),
        Ok(Err(error)) => Err(failed(format!("cannot be run: {error}"))),
        Ok(Ok((_, output))) if output.starts_with(b"credentials not found") => Ok(None),
        Ok(Ok((status, _))) if !status.success() => Err(failed(format!("failed ({status})"))),
        Ok(Ok((_, output))) => serde_json::from_slice(&output).map_err(|_| failed("printed no valid JSON".into())),
    }
}
