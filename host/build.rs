//! Names the Python runtime's source by a hash, by which nzbox knows a runtime that was built from it. Sets `confines`
//! on the systems that have the confined runtime.

use std::path::{Path, PathBuf};

fn sources_in(folder: &Path, found: &mut Vec<PathBuf>) {
    for entry in folder.read_dir().expect("the runtime's source") {
        let path = entry.expect("the runtime's source").path();
        if path.is_dir() && !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")) {
            sources_in(&path, found);
        } else if path.extension().is_some_and(|ending| ["py", "wit", "txt"].iter().any(|it| ending == *it)) {
            found.push(path);
        }
    }
}

fn main() {
    let target = |part| std::env::var(format!("CARGO_CFG_TARGET_{part}")).unwrap_or_default();
    println!("cargo::rustc-check-cfg=cfg(confines)");
    if target("OS") == "linux" && ["x86_64", "aarch64"].contains(&&*target("ARCH")) && target("POINTER_WIDTH") == "64" {
        println!("cargo::rustc-cfg=confines");
    }

    let mut files = Vec::new();
    for folder in ["python", "wit"] {
        println!("cargo::rerun-if-changed={folder}");
        sources_in(folder.as_ref(), &mut files);
    }
    files.sort();
    // FNV-1a, which is the same under every compiler. It only has to tell versions apart.
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    for file in files {
        let contents = std::fs::read(&file).expect("the runtime's source");
        for byte in file.as_os_str().as_encoded_bytes().iter().chain(&contents) {
            hash = (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
    println!("cargo::rustc-env=NZBOX_PYTHON_SOURCE={hash:016x}");
}
