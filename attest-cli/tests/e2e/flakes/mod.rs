//! Attested flake evaluation.
