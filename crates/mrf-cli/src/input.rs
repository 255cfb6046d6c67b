//! Reads the model that the command line names.

use crate::arguments::Input;
use crate::{Outcome, tell};
use mrflp::Model;
use mrflp::io::{Limits, Reader};

impl Input {
    pub(crate) fn read(&self) -> Outcome<Model> {
        let mut limits = Limits::default();
        (limits.variables, limits.arity) = (self.max_variables, self.max_arity);
        (limits.entries, limits.bytes) = (self.max_entries, self.max_bytes);
        let mut reader = self.format.into_iter().fold(Reader::default().limits(limits), Reader::format);
        let mut model = if self.model.as_os_str() == "-" {
            reader.model_from(std::io::stdin(), "standard input")?
        } else {
            reader.model(&self.model)?
        };
        if let Some(evidence) = &self.evidence {
            reader.evidence(evidence, &mut model)?;
        } else if let Some(beside) = mrflp::io::evidence_beside(&self.model) {
            tell(
                "note",
                format_args!(
                    "{} lies beside the model but is not used; pass it with --evidence",
                    beside.display()
                ),
            );
        }
        reader.warnings().iter().for_each(|warning| tell("warning", warning));
        Ok(model)
    }
}
