//! Naming flakes and their attributes, in a way that no Nix version changes.
//!
//! A [`Reference`] is what a user typed. If it names fixed contents it has a [`Pin`], and with a
//! [`Selector`] and a system that makes a [`Question`], which evaluations answer.

pub(crate) mod outcome;
mod pin;
mod question;
mod reference;

pub use self::{
    pin::Pin,
    question::{Answer, Attribute, Question, Selector},
    reference::Reference,
};
