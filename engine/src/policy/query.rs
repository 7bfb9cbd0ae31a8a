//! The query language of routes and selectors.
//!
//! ```text
//! query  = "*" | clause { "|" clause }
//! clause = term { "&" term }
//! term   = attribute ( "=" | "!=" ) value { "," value }
//! ```

use std::fmt;

use headrace_wire::Properties;

use super::PairList;
use super::attributes::{BOOLEAN, NAME, is_attribute_char, own_name};

/// A parsed query over a job's attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    /// Any clause must hold, and all terms of it. `*` is one clause with no term.
    clauses: Vec<Vec<Term>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Term {
    attribute: String,
    negated: bool,
    values: Vec<String>,
}

/// Why a query does not parse.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("column {column}: {cause}")]
#[non_exhaustive]
pub struct QueryError {
    /// Where the fault starts, in characters from 1.
    pub column: usize,
    /// What is wrong there.
    pub cause: String,
}

impl Query {
    /// `admit` says why an attribute may not be used.
    pub(super) fn parse(
        text: &str,
        admit: impl Fn(&str) -> Result<(), String>,
    ) -> Result<Self, QueryError> {
        if text.trim() == "*" {
            return Ok(Self { clauses: vec![Vec::new()] });
        }
        let mut input = Input { text, rest: text.trim_start() };
        let mut clauses = Vec::new();
        loop {
            let mut terms = vec![input.term(&admit)?];
            while input.take("&") {
                terms.push(input.term(&admit)?);
            }
            clauses.push(terms);
            if input.rest.is_empty() {
                return Ok(Self { clauses });
            }
            if !input.take("|") {
                return Err(input.expected("`,`, `&`, `|` or the end"));
            }
        }
    }

    /// Whether a job with these attributes matches.
    pub fn matches(&self, attrs: &Properties) -> bool {
        self.holds(&attrs)
    }

    pub(super) fn holds<'a>(&self, attrs: &impl PairList<'a>) -> bool {
        self.clauses.iter().any(|terms| terms.iter().all(|term| term.holds(attrs)))
    }

    /// The first term of each clause that does not hold, with what the job has instead.
    pub(super) fn misses(&self, attrs: &Properties) -> String {
        let misses = self.clauses.iter().filter_map(|terms| {
            let term = terms.iter().find(|term| !term.holds(&attrs))?;
            let found = match term.attribute.as_str() {
                NAME => own_name(&attrs).unwrap_or_default().into_owned(),
                attribute => attrs.values(attribute).collect::<Vec<_>>().join(","),
            };
            let found = if found.is_empty() { "none" } else { &found };
            Some(format!("needs {term}, the job has {found}"))
        });
        misses.collect::<Vec<_>>().join("; ")
    }

    pub(super) fn matches_all(&self) -> bool {
        self.clauses.iter().any(Vec::is_empty)
    }

    /// Whether each job that matches is sure to match one of `others`. It compares clause by
    /// clause, so it may miss a cover but never invents one.
    pub(super) fn is_covered_by<'a>(&self, others: impl Iterator<Item = &'a Self> + Clone) -> bool {
        self.clauses.iter().all(|narrow| {
            let mut wide = others.clone().flat_map(|other| &other.clauses);
            wide.any(|wide| wide.iter().all(|term| narrow.iter().any(|own| own.implies(term))))
        })
    }
}

impl Term {
    fn holds<'a>(&self, attrs: &impl PairList<'a>) -> bool {
        let listed = |value: &str| self.values.iter().any(|own| own == value);
        let found = match self.attribute.as_str() {
            BOOLEAN => listed(if attrs.contains(BOOLEAN, "true") { "true" } else { "false" }),
            NAME => {
                attrs.values(NAME).any(listed) || own_name(attrs).is_some_and(|name| listed(&name))
            }
            attribute => attrs.values(attribute).any(listed),
        };
        found != self.negated
    }

    fn implies(&self, other: &Self) -> bool {
        let (fewer, more) = if self.negated { (other, self) } else { (self, other) };
        self.attribute == other.attribute
            && self.negated == other.negated
            && fewer.values.iter().all(|value| more.values.contains(value))
    }
}

struct Input<'a> {
    text: &'a str,
    /// What is left, never starting with a space.
    rest: &'a str,
}

impl<'a> Input<'a> {
    fn term(&mut self, admit: impl Fn(&str) -> Result<(), String>) -> Result<Term, QueryError> {
        let start = self.rest;
        let attribute = self.word("an attribute", is_attribute_char)?;
        admit(attribute).map_err(|cause| self.error_at(start, cause))?;
        let negated = self.take("!=");
        if !negated && !self.take("=") {
            return Err(self.expected("`=` or `!=`"));
        }
        let mut values = Vec::new();
        while values.is_empty() || self.take(",") {
            let value = self.word("a value", |c| c.is_alphanumeric() || "_:-./@+~".contains(c))?;
            values
                .push(if attribute == BOOLEAN && value != "true" { "false" } else { value }.into());
        }
        Ok(Term { attribute: attribute.into(), negated, values })
    }

    fn word(&mut self, what: &str, allowed: impl Fn(char) -> bool) -> Result<&'a str, QueryError> {
        let end = self.rest.find(|c| !allowed(c)).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(end);
        if word.is_empty() {
            return Err(self.expected(what));
        }
        self.rest = rest.trim_start();
        Ok(word)
    }

    fn take(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest.trim_start()).is_some()
    }

    fn expected(&self, what: &str) -> QueryError {
        let found = match self.rest.chars().next() {
            None => "the end".into(),
            Some('*') => "`*`, which is only a whole query".into(),
            Some('"' | '\'') => "a quote; values are not quoted".into(),
            Some('(' | ')') => "a parenthesis; there are none, and `&` binds before `|`".into(),
            Some(c) => format!("`{}`", c.escape_debug()),
        };
        self.error_at(self.rest, format!("expected {what}, found {found}"))
    }

    fn error_at(&self, rest: &str, cause: String) -> QueryError {
        QueryError { column: self.text[..self.text.len() - rest.len()].chars().count() + 1, cause }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operator = if self.negated { "!=" } else { "=" };
        write!(f, "{}{operator}{}", self.attribute, self.values.join(","))
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.matches_all() {
            return f.write_str("*");
        }
        let clause = |terms: &Vec<Term>| terms.iter().map(Term::to_string).collect::<Vec<_>>();
        let clauses: Vec<_> = self.clauses.iter().map(|terms| clause(terms).join("&")).collect();
        f.write_str(&clauses.join("|"))
    }
}
