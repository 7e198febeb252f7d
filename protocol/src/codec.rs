//! DAG-CBOR, the encoding of every record and message, with the helpers that bound it.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{self, DeserializeOwned},
};

/// Stored data could not be read. Whoever holds the data says why.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct ReadError(pub String);

/// Bytes were not the canonical encoding of what was expected.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(pub(crate) String);

impl DecodeError {
    pub(crate) fn new(problem: impl fmt::Display) -> Self {
        Self(problem.to_string())
    }
}

/// Encodes a record or message.
///
/// # Panics
/// If the value has no DAG-CBOR form, such as a map with integer keys. No type here is like that.
#[expect(clippy::expect_used, reason = "depends on the type, not on the data")]
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).expect("the type has a DAG-CBOR form")
}

/// Decodes a record or message, refusing trailing and non-canonical bytes.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    serde_ipld_dagcbor::from_slice(bytes).map_err(|error| match error {
        serde_ipld_dagcbor::DecodeError::Msg(message) => DecodeError(message),
        other => DecodeError(format!("malformed CBOR: {other}")),
    })
}

/// Reads a list of at most `MAX` items, stopping before a longer one is allocated.
pub(crate) fn bounded<'de, D, T, const MAX: usize>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct List<T>(usize, PhantomData<T>);

    impl<'de, T: Deserialize<'de>> de::Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            write!(f, "a list of at most {} items", self.0)
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, mut seq: A) -> Result<Vec<T>, A::Error> {
            let mut items = Vec::with_capacity(seq.size_hint().unwrap_or(0).min(64));
            while let Some(item) = seq.next_element()? {
                if items.len() == self.0 {
                    let problem = format!("a list is over its limit of {} items", self.0);
                    return Err(de::Error::custom(problem));
                }
                items.push(item);
            }
            Ok(items)
        }
    }

    deserializer.deserialize_seq(List(MAX, PhantomData))
}

/// Reads a value from its text in JSON or TOML, and from a byte string in CBOR.
pub(crate) fn text_or_bytes<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    from_text: fn(&str) -> Result<T, String>,
    from_bytes: fn(&[u8]) -> Result<T, String>,
) -> Result<T, D::Error> {
    if deserializer.is_human_readable() {
        from_text(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    } else {
        byte_string(deserializer, from_bytes)
    }
}

/// Reads a value from a byte string, without copying it first.
pub(crate) fn byte_string<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    from_bytes: fn(&[u8]) -> Result<T, String>,
) -> Result<T, D::Error> {
    struct Bytes<T>(fn(&[u8]) -> Result<T, String>);

    impl<T> de::Visitor<'_> for Bytes<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a byte string")
        }

        fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<T, E> {
            self.0(bytes).map_err(E::custom)
        }
    }

    deserializer.deserialize_bytes(Bytes(from_bytes))
}

/// Defines a fixed-length identifier: bytes in CBOR, and the given spelling everywhere else.
macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident, $len:literal, $spell:expr, $read:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $len]);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.pad(&$spell(&self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::DecodeError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let bytes: Option<Vec<u8>> = $read(text).ok();
                bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or_else(|| {
                    $crate::DecodeError::new(concat!("not a valid ", stringify!($name)))
                })
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                if to.is_human_readable() { to.collect_str(self) } else { to.serialize_bytes(&self.0) }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                $crate::codec::text_or_bytes(
                    from,
                    |text| text.parse().map_err(|error: $crate::DecodeError| error.0),
                    |bytes| {
                        let wrong = concat!("a ", stringify!($name), " of the wrong length");
                        bytes.try_into().map(Self).map_err(|_| wrong.into())
                    },
                )
            }
        }
    };
}
pub(crate) use identifier;
