// SPDX-License-Identifier: GPL-2.0

//! Structs that are sent as `key=value` words. A key is the name of its field.
//!
//! A reader ignores keys that it does not know. A key that is added after a release must be an
//! `Option`, so that the replies of that release can still be read.

use super::field::{Field, Word};
use core::fmt;

/// Takes each key of a record, with its value.
pub type Visitor<'a> = dyn FnMut(&'static str, &dyn Field) -> fmt::Result + 'a;

/// A reply lacks this key, or gives it a value that cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadKey(pub &'static str);

impl fmt::Display for BadKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.0;
        write!(
            f,
            "the module reports no valid {key}: load the one built with pdadm"
        )
    }
}

impl core::error::Error for BadKey {}

/// A struct of [`Entry`]s.
pub trait Record: Sized {
    /// Takes its keys from a line.
    fn read(line: &str) -> Result<Self, BadKey>;

    /// Gives its keys in the order in which they are sent.
    fn visit(&self, visitor: &mut Visitor<'_>) -> fmt::Result;

    /// Writes its keys, with spaces between them, and ends the line.
    fn write_line(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let mut gap = "";
        self.visit(&mut |key, value| {
            let gap = core::mem::replace(&mut gap, " ");
            write!(out, "{gap}{key}={}", Word(value))
        })?;
        out.write_char('\n')
    }
}

/// A part of a record: a field, an optional field, or another record whose keys join its own.
pub(super) trait Entry: Sized {
    fn read_entry(line: &str, key: &'static str) -> Result<Self, BadKey>;
    fn visit_entry(&self, key: &'static str, visitor: &mut Visitor<'_>) -> fmt::Result;
}

impl<T: Field> Entry for Option<T> {
    fn read_entry(line: &str, key: &'static str) -> Result<Self, BadKey> {
        let mut words = line.split_ascii_whitespace();
        let value = words.find_map(|word| word.strip_prefix(key)?.strip_prefix('='));
        (value.map(|value| T::parse(value).ok_or(BadKey(key)))).transpose()
    }

    fn visit_entry(&self, key: &'static str, visitor: &mut Visitor<'_>) -> fmt::Result {
        self.as_ref().map_or(Ok(()), |value| visitor(key, value))
    }
}

impl<T: Field> Entry for T {
    fn read_entry(line: &str, key: &'static str) -> Result<Self, BadKey> {
        Option::read_entry(line, key)?.ok_or(BadKey(key))
    }

    fn visit_entry(&self, key: &'static str, visitor: &mut Visitor<'_>) -> fmt::Result {
        visitor(key, self)
    }
}

/// Defines a record, or makes one of a struct that an engine has, given all of its fields.
macro_rules! record {
    ($(#[$doc:meta])* pub struct $name:ident {
        $($(#[$field_doc:meta])* pub $key:ident: $type:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        #[allow(missing_docs)]
        pub struct $name {
            $($(#[$field_doc])* pub $key: $type,)*
        }

        record!($name { $($key,)* });
    };
    ($name:ty { $($key:ident,)* }) => {
        impl Record for $name {
            fn read(line: &str) -> Result<Self, BadKey> {
                Ok(Self { $($key: Entry::read_entry(line, stringify!($key))?,)* })
            }

            fn visit(&self, visitor: &mut Visitor<'_>) -> core::fmt::Result {
                $(self.$key.visit_entry(stringify!($key), visitor)?;)*
                Ok(())
            }
        }

        impl Entry for $name {
            fn read_entry(line: &str, _: &'static str) -> Result<Self, BadKey> {
                Self::read(line)
            }

            fn visit_entry(&self, _: &'static str, visitor: &mut Visitor<'_>) -> core::fmt::Result {
                self.visit(visitor)
            }
        }
    };
}
pub(super) use record;
