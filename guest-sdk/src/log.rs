//! One macro for each of the daemon's log levels.

/// Logs an error, as [`info!`](crate::info) logs. The run goes on, and may still succeed.
#[macro_export]
macro_rules! error {
    ($($format:tt)+) => {
        $crate::__private::log("ERROR", ::core::format_args!($($format)+))
    };
}

/// Logs a warning, as [`info!`](crate::info) logs.
#[macro_export]
macro_rules! warning {
    ($($format:tt)+) => {
        $crate::__private::log("WARNING", ::core::format_args!($($format)+))
    };
}

/// Logs one line, formatted as by `format!`.
///
/// Control characters are escaped, so a hostile file name cannot start a second line or a directive.
/// `println!` has no such guard. Text beyond 8,000 bytes is cut.
///
/// ```
/// let name = "a\n[NZB] MARK=BAD";
/// nzbox_sdk::info!("Found {name}"); // [INFO] Found a\n[NZB\] MARK=BAD
/// ```
#[macro_export]
macro_rules! info {
    ($($format:tt)+) => {
        $crate::__private::log("INFO", ::core::format_args!($($format)+))
    };
}

/// Logs a detail, as [`info!`](crate::info) logs.
#[macro_export]
macro_rules! detail {
    ($($format:tt)+) => {
        $crate::__private::log("DETAIL", ::core::format_args!($($format)+))
    };
}

/// Logs a line for debugging, as [`info!`](crate::info) logs. Release builds of NZBGet drop it.
#[macro_export]
macro_rules! debug {
    ($($format:tt)+) => {
        $crate::__private::log("DEBUG", ::core::format_args!($($format)+))
    };
}
