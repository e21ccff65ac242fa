//! Reading a response that goes on for long, one line at a time.

use reqwest::Response;

pub struct Lines {
    response: Response,
    pending: Vec<u8>,
}

impl Lines {
    pub fn new(response: Response) -> Self {
        Self { response, pending: Vec::new() }
    }

    /// The next whole line, or `None` at the response's end. A last line without its newline was cut off, and is dropped.
    pub async fn next(&mut self) -> reqwest::Result<Option<Vec<u8>>> {
        loop {
            if let Some(end) = self.pending.iter().position(|&byte| byte == b'\n') {
                return Ok(Some(self.pending.drain(..=end).collect()));
            }
            match self.response.chunk().await? {
                Some(chunk) => self.pending.extend(chunk),
                None => return Ok(None),
            }
        }
    }
}
