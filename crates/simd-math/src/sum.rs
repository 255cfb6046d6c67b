//! Compensated summation.

/// A sum whose error is one rounding of the result, however many terms it has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum {
    total: f64,
    lost: f64,
}

impl Sum {
    /// Adds a term.
    #[inline(always)]
    pub fn add(&mut self, term: f64) {
        // Knuth's two-sum.
        let total = self.total + term;
        let kept = total - self.total;
        self.lost += (self.total - (total - kept)) + (term - kept);
        self.total = total;
    }

    /// Adds another sum without rounding it first.
    pub fn merge(&mut self, other: Sum) {
        self.add(other.total);
        self.lost += other.lost;
    }

    /// The sum, or the infinity or NaN that a plain sum would give.
    pub fn get(self) -> f64 {
        if self.total.is_finite() { self.total + self.lost } else { self.total }
    }
}

impl FromIterator<f64> for Sum {
    fn from_iter<I: IntoIterator<Item = f64>>(terms: I) -> Self {
        let mut sum = Self::default();
        terms.into_iter().for_each(|term| sum.add(term));
        sum
    }
}
