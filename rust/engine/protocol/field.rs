// SPDX-License-Identifier: GPL-2.0

//! The values that requests and replies are made of. Each is one word.

use core::fmt::{self, Display, Formatter, Write};
use core::str::SplitAsciiWhitespace;

/// The rest of a request.
pub type Words<'a> = SplitAsciiWhitespace<'a>;
/// A major and a minor number.
pub type Device = (u32, u32);

/// The form of a value, for a reader that passes it on as JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A whole number. A flag is 0 or 1.
    Number,
    /// Whole numbers with commas between them.
    Numbers,
    /// Anything else.
    Text,
}

/// A value that is sent as one word.
pub trait Field {
    /// Reads the word that [`Field::write`] makes.
    fn parse(word: &str) -> Option<Self>
    where
        Self: Sized;

    /// Writes the word.
    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result;

    /// The form of the word.
    fn kind(&self) -> Kind {
        Kind::Text
    }
}

/// Formats a field as its word.
pub struct Word<'a>(pub &'a dyn Field);

impl Display for Word<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.write(f)
    }
}

/// Makes an enum a field, given the word of each variant.
macro_rules! keywords {
    ($type:ty { $($variant:ident = $word:literal,)* }) => {
        impl Field for $type {
            fn parse(word: &str) -> Option<Self> {
                match word {
                    $($word => Some(Self::$variant),)*
                    _ => None,
                }
            }

            fn write(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.write_str(match self {
                    $(Self::$variant => $word,)*
                })
            }
        }
    };
}
pub(super) use keywords;

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn parse(word: &str) -> Option<Self> {
                word.parse().ok()
            }

            fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
                write!(f, "{self}")
            }

            fn kind(&self) -> Kind {
                Kind::Number
            }
        }
    )*};
}
numbers!(u8, u16, u32, u64, usize);

impl Field for bool {
    fn parse(word: &str) -> Option<Self> {
        match word {
            "0" => Some(false),
            "1" => Some(true),
            _ => None,
        }
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        u8::from(*self).write(f)
    }

    fn kind(&self) -> Kind {
        Kind::Number
    }
}

/// `MAJOR:MINOR`
impl Field for Device {
    fn parse(word: &str) -> Option<Self> {
        let (major, minor) = word.split_once(':')?;
        major.parse().ok().zip(minor.parse().ok())
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0, self.1)
    }
}

/// The identity of a set or a compr device, as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uuid(pub [u8; 16]);

impl Display for Uuid {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Field for Uuid {
    fn parse(word: &str) -> Option<Self> {
        let mut uuid = [0; 16];
        let mut rest = word;
        for byte in &mut uuid {
            let (digits, tail) = rest.split_at_checked(2)?;
            (*byte, rest) = (u8::from_str_radix(digits, 16).ok()?, tail);
        }
        rest.is_empty().then_some(Self(uuid))
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.fmt(f)
    }
}

/// Up to `N` values, with commas between them. It needs no allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounded<T, const N: usize> {
    items: [T; N],
    len: usize,
}

impl<T: Copy + Default, const N: usize> Bounded<T, N> {
    /// Nothing if there are more than `N`.
    pub fn new(items: impl IntoIterator<Item = T>) -> Option<Self> {
        let mut list = Self::default();
        items.into_iter().try_for_each(|item| list.push(item))?;
        Some(list)
    }

    fn push(&mut self, item: T) -> Option<()> {
        *self.items.get_mut(self.len)? = item;
        self.len = self.len.saturating_add(1);
        Some(())
    }
}

impl<T: Copy + Default, const N: usize> Default for Bounded<T, N> {
    fn default() -> Self {
        Self {
            items: [T::default(); N],
            len: 0,
        }
    }
}

impl<T, const N: usize> core::ops::Deref for Bounded<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        self.items.get(..self.len).unwrap_or_default()
    }
}

impl<T: Field + Copy + Default, const N: usize> Field for Bounded<T, N> {
    fn parse(word: &str) -> Option<Self> {
        let mut list = Self::default();
        (word.split(',')).try_for_each(|item| list.push(T::parse(item)?))?;
        Some(list)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut gap = "";
        self.iter().try_for_each(|item| {
            f.write_str(core::mem::replace(&mut gap, ","))?;
            item.write(f)
        })
    }

    fn kind(&self) -> Kind {
        match T::default().kind() {
            Kind::Number => Kind::Numbers,
            _ => Kind::Text,
        }
    }
}

/// A short word that is only shown, so that a reader need not know every one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Text(Bounded<u8, 32>);

impl Text {
    /// Fails if it is over 32 bytes.
    pub fn new(text: impl Display) -> Result<Self, fmt::Error> {
        let mut word = Self::default();
        write!(word, "{text}")?;
        Ok(word)
    }

    /// The word.
    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let pushed = text.bytes().try_for_each(|byte| self.0.push(byte));
        pushed.ok_or(fmt::Error)
    }
}

impl Field for Text {
    fn parse(word: &str) -> Option<Self> {
        Self::new(word).ok()
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The values that end a request: a sender's slice, or the words that a receiver has checked.
#[derive(Clone, Debug)]
pub struct List<'a, T> {
    items: core::slice::Iter<'a, T>,
    words: Words<'a>,
}

impl<'a, T: Field + Copy> List<'a, T> {
    /// A list to send.
    pub fn of(items: &'a [T]) -> Self {
        Self {
            items: items.iter(),
            words: "".split_ascii_whitespace(),
        }
    }

    /// Nothing unless every word parses.
    pub(super) fn parse(words: Words<'a>) -> Option<Self> {
        let is_sound = words.clone().all(|word| T::parse(word).is_some());
        is_sound.then(|| Self {
            items: [].iter(),
            words,
        })
    }
}

impl<T: Field + Copy> Iterator for List<'_, T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let sent = self.items.next().copied();
        sent.or_else(|| T::parse(self.words.next()?))
    }
}

/// Each value has a space before it.
impl<T: Field + Copy> Display for List<'_, T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        (self.clone()).try_for_each(|item| write!(f, " {}", Word(&item)))
    }
}
