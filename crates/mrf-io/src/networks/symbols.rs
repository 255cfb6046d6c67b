//! The words and marks of BIF and of Hugin's format.

use super::cost_of;
use crate::error::Fault;
use crate::names::Word;
use crate::names::quoted_end_before;
use crate::text::{Tokens, is_space, line_end, run_end};

/// What begins a comment.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comments {
    /// `//` and `/*`.
    Slashes,
    Percent,
}

/// A place in the file. A symbol is a mark, a bare word, or a word with its quotes.
pub(super) struct Symbols<'t, 'a> {
    pub(super) tokens: &'t mut Tokens<'a>,
    pub(super) marks: &'static [u8],
    pub(super) comments: Comments,
}

/// The end of a text in quotes, which may run over several lines.
fn quoted_end(text: &[u8], from: usize) -> usize {
    quoted_end_before(text, from, &[])
}

impl<'a> Symbols<'_, 'a> {
    /// The end of the comment that begins there, if one does.
    fn comment_end(&self, text: &[u8], at: usize) -> Option<usize> {
        match (self.comments, &text[at..]) {
            (Comments::Slashes, [b'/', b'/', ..]) | (Comments::Percent, [b'%', ..]) => {
                Some(line_end(text, at))
            }
            (Comments::Slashes, [b'/', b'*', rest @ ..]) => {
                Some(rest.windows(2).position(|pair| pair == b"*/").map_or(text.len(), |end| at + end + 4))
            }
            _ => None,
        }
    }

    pub(super) fn next(&mut self) -> Option<&'a str> {
        let (text, mut start) = (self.tokens.rest(), 0);
        loop {
            start = run_end(text, start, is_space);
            let Some(end) = self.comment_end(text, start) else { break };
            start = end;
        }
        let ends_word = |&at: &usize| {
            let byte = text[at];
            !byte.is_ascii_alphanumeric()
                && (is_space(byte)
                    || byte == b'"'
                    || self.marks.contains(&byte)
                    || self.comment_end(text, at).is_some())
        };
        let end = match text.get(start) {
            None => start,
            Some(b'"') => quoted_end(text, start),
            Some(mark) if self.marks.contains(mark) => start + 1,
            _ => (start..text.len()).find(ends_word).unwrap_or(text.len()),
        };
        Some(self.tokens.take_token(start..end)).filter(|symbol| !symbol.is_empty())
    }

    pub(super) fn required(&mut self, what: &str) -> Result<&'a str, Fault> {
        self.next().ok_or_else(|| self.tokens.fault(format!("the file ends where {what} should follow")))
    }

    pub(super) fn expect(&mut self, symbol: &str) -> Result<(), Fault> {
        let what = format!("\"{symbol}\"");
        if self.required(&what)? == symbol { Ok(()) } else { Err(self.tokens.unexpected(&what)) }
    }

    /// The last symbol as a name.
    pub(super) fn as_name(&self, symbol: &'a str, what: &str) -> Result<&'a str, Fault> {
        if self.marks.contains(&symbol.as_bytes()[0]) {
            return Err(self.tokens.unexpected(what));
        }
        Ok(Word(symbol).text())
    }

    pub(super) fn name(&mut self, what: &str) -> Result<&'a str, Fault> {
        let symbol = self.required(what)?;
        self.as_name(symbol, what)
    }

    /// Visits the names before `end`, each with whether it comes first or after a comma or a bar.
    pub(super) fn names(
        &mut self,
        end: &str,
        what: &str,
        mut visit: impl FnMut(&'a str, bool) -> Result<(), String>,
    ) -> Result<(), Fault> {
        let mut is_separated = true;
        loop {
            match self.required(what)? {
                symbol if symbol == end => return Ok(()),
                "," | "|" => is_separated = true,
                symbol => {
                    self.tokens.here(visit(self.as_name(symbol, what)?, is_separated))?;
                    is_separated = false;
                }
            }
        }
    }

    /// The costs of the probabilities before the next semicolon, up to `most` of them, and how many there are. Brackets and commas
    /// mean nothing.
    pub(super) fn costs(&mut self, most: usize) -> Result<(Vec<f64>, usize), Fault> {
        let (mut costs, mut listed) = (Vec::new(), 0);
        loop {
            match self.required("a probability")? {
                ";" => return Ok((costs, listed)),
                "," | "(" | ")" => {}
                word => {
                    costs.extend(Some(self.tokens.here(cost_of(word))?).filter(|_| listed < most));
                    listed += 1;
                }
            }
        }
    }

    /// Goes past the next semicolon outside quotes. Slashes before it begin no comment, since a property may hold an address.
    pub(super) fn skip_statement(&mut self) -> Result<(), Fault> {
        let (text, mut at) = (self.tokens.rest(), 0);
        loop {
            match text.get(at) {
                None => return Err(self.tokens.fault("the file ends where \";\" should follow")),
                Some(b';') => break,
                Some(b'"') => at = quoted_end(text, at),
                Some(b'%') if self.comments == Comments::Percent => at = line_end(text, at),
                _ => at += 1,
            }
        }
        self.tokens.take_token(at..at + 1);
        Ok(())
    }

    /// Goes past statements, and the brace that closes their block.
    pub(super) fn skip_block(&mut self) -> Result<(), Fault> {
        loop {
            match self.required("\"}\"")? {
                "}" => return Ok(()),
                ";" => {}
                _ => self.skip_statement()?,
            }
        }
    }
}
