//! Reaching the engine.

use clap::Args;
use headrace_access::Credentials;
use headrace_client::{Client, Options};

use crate::credentials::CredentialFlags;
use crate::error::CliResult;
use crate::output::Printer;

#[derive(Args)]
pub(crate) struct ConnectionFlags {
    /// The engine's address, or several to try in turn
    #[arg(long, env = "HEADRACE_ENGINE", value_name = "ADDR[,ADDR]", global = true)]
    #[arg(default_value = "127.0.0.1:7420", display_order = 900)]
    engine: String,
    #[command(flatten)]
    pub(crate) credentials: CredentialFlags,
}

impl ConnectionFlags {
    pub(crate) fn options(&self) -> CliResult<Options> {
        Ok(self.options_with(self.credentials.load()?))
    }

    pub(crate) fn options_with(&self, credentials: Credentials) -> Options {
        Options::new(&self.engine).credentials(credentials)
    }

    /// Fails at once if no engine answers.
    pub(crate) async fn open(&self) -> CliResult<Client> {
        Ok(self.options()?.connect_detailed().await?)
    }
}

// A client command's own flags, and `--engine`. A doc comment here would become its help.
#[derive(Args)]
pub(crate) struct WithConnection<A: Args> {
    #[command(flatten)]
    args: A,
    #[command(flatten)]
    connection: ConnectionFlags,
}

impl<A: Args> WithConnection<A> {
    pub(crate) fn run(
        self,
        command: impl AsyncFnOnce(A, &Client, Printer) -> CliResult,
        out: Printer,
    ) -> CliResult {
        block_on(async { command(self.args, &self.connection.open().await?, out).await })
    }
}

#[derive(Args)]
pub(crate) struct NoArgs;

/// Runs a client command on the main thread.
pub(crate) fn block_on(command: impl Future<Output = CliResult>) -> CliResult {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}
