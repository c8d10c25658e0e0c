//! The profiles that ship with annealfs.

use super::Profile;

macro_rules! catalog {
    ($($name:literal),*) => {
        impl Profile {
            /// The first is the default.
            pub const NAMES: &'static [&'static str] = &[$($name),*];
        }
        const TEXTS: &[&str] = &[$(include_str!(concat!("profiles/", $name, ".toml"))),*];
    };
}

catalog!(
    "modern",
    "st41601n",
    "cheetah-9lp",
    "fujitsu-eagle",
    "fujitsu-m2266",
    "quantum-pd425s",
    "dec-ra81",
    "aviion-179"
);

fn built_in(index: usize) -> Profile {
    Profile::from_toml(TEXTS[index]).expect("every built-in profile is valid")
}

impl Profile {
    pub fn named(name: &str) -> Option<Profile> {
        Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name)).map(built_in)
    }
}

impl Default for Profile {
    fn default() -> Self {
        built_in(0)
    }
}
