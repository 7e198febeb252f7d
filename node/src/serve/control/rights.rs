//! Who may make which call.

use anyhow::{Result, bail};

use crate::calls::{AnyCall, Role};

/// Fails, with what to do about it, unless a caller may make a call. `group` is that of the members.
pub(super) fn check(call: &AnyCall, caller: Role, group: &str) -> Result<()> {
    match least_role(call) {
        needed if caller >= needed => Ok(()),
        Role::Member => {
            bail!("only members of the group `{group}` may submit and fetch here; join it, and log in again")
        }
        _ => bail!("only the node's owner may do that; run it with sudo"),
    }
}

fn least_role(call: &AnyCall) -> Role {
    use AnyCall::*;
    match call {
        Reload(_) | Status(_) | Describe(_) | Jobs(_) | CacheStats(_) | NewProbe(_) | WasProbed(_) => {
            Role::Anyone
        }
        Query(_) | Audit(_) | Differences(_) | CacheDifferences(_) | Exceptions(_) | Proof(_) => Role::Anyone,
        DerivationOf(_) | Obtainable(_) | BuildLog(_) | Progress(_) | RuntimeResults(_) => Role::Anyone,
        System(_) | Evaluated(_) | PackageOutputs(_) | Search(_) | AcceptedEvaluations(_) | FlakeProof(_) => {
            Role::Anyone
        }
        // A builder would evaluate a flake with the rights that it gives this node's key, and the node's own
        // builder can read the keys. So a member evaluates as themselves, and sends derivations.
        SubmitFlakes(call) if call.flakes.is_empty() => Role::Member,
        Submit(_) | SubmitRuntime(_) | CheckSandbox(_) => Role::Member,
        CancelRequests(call) if call.0.is_none() => Role::Owner,
        CancelRequests(_) | BuildLines(_) | Arriving(_) => Role::Member,
        ListRequests(_) | ConfiguredPeers(_) | Watched(_) | Revision(_) | Site(_) => Role::Anyone,
        Restart(_) | HandInCodes(_) | WatchFlake(_) | UnwatchFlakes(_) | OwnHeads(_) | OwnPage(_) => {
            Role::Owner
        }
        ServedClosure(_) | CasOf(_) | Nar(_) | FetchDerivations(_) | Trouble(_) => Role::Member,
        SubmitFlakes(_) | Reserve(_) | Rebuild(_) | CancelJobs(_) | VerifyDatabase(_) => Role::Owner,
        SignChecked(_) | Retract(_) | RetractEvaluation(_) | Revoke(_) | Rotate(_) | ResumeSigning(_) => {
            Role::Owner
        }
        ResetCaches(_) | ClearCold(_) | Pin(_) | Unpin(_) | Sweep(_) => Role::Owner,
    }
}
