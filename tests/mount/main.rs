//! Real mounts, made and used through the built programs.

#[path = "../support/mod.rs"]
pub mod support;

#[macro_use]
#[path = "../support/needs.rs"]
mod needs;

mod access;
mod adapting;
mod attributes;
mod calls;
mod containers;
mod content;
mod daemon;
mod damage;
mod devices;
mod flags;
mod habit;
mod handles;
mod holes;
mod labels;
mod listings;
mod mappings;
mod names;
mod options;
mod privileges;
mod programs;
mod random;
mod refusals;
mod remounting;
mod scheduling;
mod space;
mod surroundings;
mod times;
mod unmounting;
