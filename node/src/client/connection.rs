//! Making one call, on the socket that gives this user the most rights.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Write},
    os::unix::net::UnixStream,
};

use anyhow::{Context, Result, anyhow, ensure};

use super::Client;
use crate::calls::{self, Answer, BytesFollow, Call, Role, with_socket};

/// No node is running on the home.
#[derive(Debug, thiserror::Error)]
#[error("the node of {0} is not running; start it with `{1}`")]
pub struct NotRunning(String, String);

impl Client {
    pub(crate) fn call<C: Call>(&self, call: C) -> Result<C::Reply> {
        self.exchange(call).map(|(reply, _)| reply)
    }

    /// Makes a call, and returns the bytes that follow its reply.
    pub(super) fn open(&self, call: impl Call<Reply = BytesFollow>) -> Result<BufReader<UnixStream>> {
        self.exchange(call).map(|(_, bytes)| bytes)
    }

    fn exchange<C: Call>(&self, call: C) -> Result<(C::Reply, BufReader<UnixStream>)> {
        let (mut connection, mut line) = (self.connect()?, calls::encode(&call)?.into_bytes());
        line.push(b'\n');
        let sent = connection.write_all(&line);
        let mut reader = BufReader::new(connection);
        line.clear();
        let whole = sent.and_then(|()| reader.read_until(b'\n', &mut line)).is_ok() && line.ends_with(b"\n");
        ensure!(whole, "the node stopped before it answered; see its log");
        let answer: Answer<C::Reply> =
            serde_json::from_slice(&line).context("the running node is of another release; restart it")?;
        self.warnings.replace(answer.warnings);
        Ok((answer.result.map_err(|error| anyhow!(error))?, reader))
    }

    fn connect(&self) -> Result<UnixStream> {
        let connect = |role| with_socket(&self.home, role, |path| UnixStream::connect(path));
        let is_denied = |error: &io::Error| error.kind() == ErrorKind::PermissionDenied;
        let (home, is_system) = (self.home.path().display(), self.home.is_system());
        let error = match connect(Role::Owner) {
            Ok(connection) => return Ok(connection),
            Err(error) if !is_denied(&error) => error,
            Err(denied) => match connect(Role::Member).or_else(|_| connect(Role::Anyone)) {
                Ok(connection) => return Ok(connection),
                // This node does not serve other users.
                Err(error) if error.kind() == ErrorKind::NotFound && !is_system => denied,
                Err(error) => error,
            },
        };
        ensure!(
            matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused),
            "cannot reach the node of {home}: {error}; run this as the home's owner"
        );
        self.home.expect_made()?;
        Err(NotRunning(
            home.to_string(),
            self.home.restart_command().map_or("attest node".into(), |it| it.replace(" restart ", " start ")),
        )
        .into())
    }
}
