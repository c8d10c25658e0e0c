//! The loop that reads the log, plans, decides and applies.
