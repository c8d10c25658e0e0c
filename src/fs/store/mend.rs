//! Mending nodes from their second copies.
