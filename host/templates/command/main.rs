use nzbox_sdk::{Command, Options, Result, Scheduler, ensure, info};

#[derive(Options)]
struct Greeter {
    /// What to say.
    #[option(default = "Hello")]
    greeting: String,
}

/// Writes a greeting to the log, at start-up and at the press of a button.
#[nzbox_sdk::extension(task_time = "*")]
impl Greeter {
    /// Writes the greeting to the log.
    #[command(action = "Try it")]
    fn greet(&self, _: &Command) -> Result {
        self.say()
    }

    // One extension can take several kinds of event.
    fn start_up(&self, _: &Scheduler) -> Result {
        self.say()
    }
}

impl Greeter {
    fn say(&self) -> Result {
        ensure!(!self.greeting.is_empty(), "Option Greeting is empty");
        info!("{}", self.greeting);
        Ok(())
    }
}
