//! Why an operation on files failed.

use crate::volume;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on files failed. [`Error::Volume`] holds the failures of the image itself.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("no space is left in the filesystem")]
    NoSpace,
    #[error("the file would be too large")]
    TooLarge,
    #[error("no such extended attribute")]
    NoAttribute,
    #[error("the offset is past the last data of the file")]
    PastEnd,
    #[error("the operation is not permitted")]
    NotPermitted,
    #[error("the operation is not supported")]
    NotSupported,
    #[error("invalid argument")]
    Invalid,
    #[error(transparent)]
    Volume(#[from] volume::Error),
}

impl From<Error> for volume::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Volume(error) => error,
            other => Self::Invalid(other.to_string()),
        }
    }
}

impl Error {
    pub fn damaged(what: impl Into<String>) -> Self {
        volume::Error::Damaged(what.into()).into()
    }
}
