//! Traces through `layout` and `drive` in virtual time.
