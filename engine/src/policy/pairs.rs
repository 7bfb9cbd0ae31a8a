//! A job's properties or attributes, whether they are decoded or still lie in a request.

use headrace_wire::Properties;
use headrace_wire::view::Pairs;

/// Pairs in order, in which a key may have several values.
pub(crate) trait PairList<'a>: Copy {
    fn pairs(&self) -> impl Iterator<Item = (&'a str, &'a str)>;

    fn values(&self, key: &str) -> impl Iterator<Item = &'a str> {
        self.pairs().filter(move |(own, _)| *own == key).map(|(_, value)| value)
    }

    fn get(&self, key: &str) -> Option<&'a str> {
        self.values(key).next()
    }

    fn contains(&self, key: &str, value: &str) -> bool {
        self.values(key).any(|own| own == value)
    }
}

impl<'a> PairList<'a> for &'a Properties {
    fn pairs(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.iter()
    }
}

impl<'a> PairList<'a> for Pairs<'a> {
    fn pairs(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.iter()
    }
}
