//! Logical blocks over a device.
