//! A machine with a Nix daemon and an unprivileged user.
