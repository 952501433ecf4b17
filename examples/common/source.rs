//! Reading the config file, at start-up and on SIGHUP.

use std::path::{Path, PathBuf};

use tower_deadline::{
    BoxError,
    config::{Config, Reloader},
};

pub struct Source {
    pub(super) path: Option<PathBuf>,
    pub(super) built_in: &'static str,
    pub(super) complete: Box<dyn Fn(&mut toml::Table) + Send>,
}

impl Source {
    /// The settings. Their warnings are printed.
    pub fn load(&self) -> Result<Config, BoxError> {
        self.load_if(|_| Ok(()))
    }

    fn load_if(
        &self,
        check: fn(&toml::Table) -> Result<(), &'static str>,
    ) -> Result<Config, BoxError> {
        let parse = |text: &str| -> Result<Config, BoxError> {
            let mut table = text.parse()?;
            check(&table)?;
            // Read as it is first, so that a message names a key as the file does.
            let read = |table: toml::Table| {
                table.try_into().map_err(|error: toml::de::Error| error.message().to_owned())
            };
            let _: Config = read(table.clone())?;
            (self.complete)(&mut table);
            Ok(read(table)?)
        };
        let config = match &self.path {
            Some(path) => read_text(path, parse)?,
            None => parse(self.built_in)?,
        };
        for warning in config.warnings() {
            eprintln!("warning: {warning}");
        }
        Ok(config)
    }

    #[cfg(unix)]
    pub fn reload_on_hangup(self, reloader: Reloader) -> std::io::Result<()> {
        use tokio::signal::unix::{SignalKind, signal};
        let mut hangups = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                // An editor may have emptied the file, and not yet written it.
                let config =
                    self.load_if(
                        |table| if table.is_empty() { Err("the file is empty") } else { Ok(()) },
                    );
                match config.and_then(|config| Ok(reloader.apply(config)?)) {
                    Ok(changes) if changes.is_empty() => eprintln!("reloaded: nothing has changed"),
                    Ok(changes) => {
                        changes.iter().for_each(|change| eprintln!("reloaded: {change}"))
                    }
                    Err(error) => eprintln!("not reloaded, so the old settings stay: {error}"),
                }
            }
        });
        Ok(())
    }

    #[cfg(not(unix))]
    pub fn reload_on_hangup(self, _: Reloader) -> std::io::Result<()> {
        Ok(())
    }
}

/// Gives `parse` the text of a file, however it was saved. An error names the file.
pub fn read_text<T>(
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, BoxError>,
) -> Result<T, BoxError> {
    Ok(decode(path)
        .and_then(|text| parse(&text))
        .map_err(|error| format!("{}: {error}", path.display()))?)
}

fn decode(path: &Path) -> Result<String, BoxError> {
    let bytes = std::fs::read(path)?;
    // A byte-order mark overrules this guess.
    let encoding = match bytes[..] {
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, ..) = encoding.decode(&bytes);
    if text.contains('\0') {
        return Err("this is not UTF-8 or UTF-16 text: save it as UTF-8".into());
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // A comment in a legacy code page does no harm.
    let is_garbled =
        |line: &str| line.chars().take_while(|it| *it != '#').any(|it| it == '\u{fffd}');
    match text.lines().position(is_garbled) {
        Some(index) => {
            Err(format!("line {} is not UTF-8 text: save it as UTF-8", index + 1).into())
        }
        None => Ok(text),
    }
}

/// The `[client]` table of `file`, which is added if there is none.
pub fn client_table(file: &mut toml::Table) -> Option<&mut toml::Table> {
    file.entry("client").or_insert(toml::Table::new().into()).as_table_mut()
}
