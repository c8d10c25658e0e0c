//! What a request costs on a spinning disk.
