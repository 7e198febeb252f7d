//! Listing outputs by name. A search reads the distinct names, which are far fewer than outputs.

use std::{fmt, str::FromStr};

use attest_protocol::{ReadError, nix::StorePath};

use super::{
    Survey,
    row::{FAILED, Filter, NAMES, ROWS, named, paths, place},
};

/// Names that one request may read: about all of nixpkgs. The next page goes on from there.
const NAMES_READ: usize = 200_000;
/// Matching names that one request may look up, each of which costs a seek.
const NAMES_TRIED: usize = 5_000;

/// Where a list goes on.
pub(in crate::serve::web) enum After {
    Output(StorePath),
    /// Past all outputs of a name.
    Name(String),
}

type Listing = (Vec<StorePath>, Option<After>);

impl Survey {
    /// The derivations with a signed failure that `fits` picks, by name, and after which one more may follow.
    pub(in crate::serve::web) fn failed(
        &self,
        fits: impl Fn(&StorePath) -> bool,
        after: Option<&StorePath>,
        limit: usize,
    ) -> Result<(Vec<StorePath>, Option<StorePath>), ReadError> {
        let (start, mut found) = (after.map(|drv| place(FAILED, drv)).unwrap_or_default(), Vec::new());
        for (read, drv) in self.logs.db().derived().after::<StorePath>(FAILED, &start).enumerate() {
            let drv = drv?;
            if found.len() == limit && fits(&drv) {
                let next = found.last().cloned();
                return Ok((found, next));
            }
            found.extend(fits(&drv).then(|| drv.clone()));
            if read + 1 == NAMES_READ {
                return Ok((found, Some(drv)));
            }
        }
        Ok((found, None))
    }

    /// The outputs whose names have each of `words`, in any case, and where more may follow.
    pub(in crate::serve::web) fn search(
        &self,
        words: &str,
        filter: Option<Filter>,
        after: Option<&After>,
        limit: usize,
    ) -> Result<Listing, ReadError> {
        let prefix = filter.map_or(ROWS.to_vec(), |filter| filter.prefix().to_vec());
        let (start, mut first_name) = match after {
            Some(After::Output(out)) => (place(&prefix, out), out.name().to_ascii_lowercase().into_bytes()),
            Some(After::Name(name)) => ([&prefix, name.as_bytes(), &[1]].concat(), named(&[], name)),
            None => Default::default(),
        };
        // One more than asked for shows whether there is a next page.
        let mut found = Vec::new();
        let derived = self.logs.db().derived();
        let own = prefix.len();
        let mut fill = |prefix: &[u8]| {
            for out in paths(self.logs.db(), (prefix, own), &start).take(limit + 1 - found.len()) {
                found.push(out?);
            }
            Ok::<_, ReadError>(found.len() > limit)
        };

        let (words, mut next, mut tried) = (words.to_ascii_lowercase(), None, 0);
        let words: Vec<_> = words.split_whitespace().collect();
        if words.is_empty() {
            fill(&prefix)?;
        } else {
            first_name.splice(..0, NAMES.iter().copied());
            for (read, name) in derived.after::<String>(NAMES, &first_name).enumerate() {
                let name = name?;
                if words.iter().all(|word| name.contains(word)) {
                    tried += 1;
                    if fill(&named(&prefix, &name))? {
                        break;
                    }
                }
                if read + 1 == NAMES_READ || tried == NAMES_TRIED {
                    next = Some(After::Name(name));
                    break;
                }
            }
        }
        if found.len() > limit {
            found.truncate(limit);
            next = found.last().cloned().map(After::Output);
        }
        Ok((found, next))
    }
}

/// No hash part starts with `~`, and it needs no escape in a URL.
impl fmt::Display for After {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Output(out) => f.write_str(&out.base_name()),
            Self::Name(name) => write!(f, "~{name}"),
        }
    }
}

impl FromStr for After {
    type Err = attest_protocol::nix::PathError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.strip_prefix('~') {
            Some(name) => Ok(Self::Name(name.to_owned())),
            None => crate::serve::web::path_of(text).map(Self::Output),
        }
    }
}
