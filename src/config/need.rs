//! What a rule must be able to see.

/// Something that one field of a rule reads. See [`Config::needs`](super::Config::needs).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Need {
    pub(super) rule: String,
    pub(super) field: &'static str,
    pub(super) input: Input,
}

/// A part of an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Input {
    /// The client's address.
    Address,
    /// The host that was asked for.
    Host,
    /// Any other header of the request, or its query.
    HeaderOrQuery,
    /// The response, or when it ends.
    Response,
}

impl Need {
    /// The rule's name.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    /// The field, as the file names it.
    pub fn field(&self) -> &str {
        self.field
    }

    /// What it reads.
    pub fn input(&self) -> Input {
        self.input
    }
}
