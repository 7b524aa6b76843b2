//! The code and the cases in the documentation.

use std::fs;

use super::Project;
use crate::support::{World, repository};

fn read(file: &str) -> String {
    fs::read_to_string(repository().join(file)).unwrap()
}

fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = read(page);
    let starts = text.split(&format!("```{language}\n")).map(String::from).skip(1).collect::<Vec<_>>();
    starts.iter().map(|rest| rest.split_once("```").unwrap().0.into()).collect()
}

#[test]
fn the_guides_code_compiles_and_its_cases_pass() {
    let world = World::new();
    let project = Project::new(&world, "guide", "post").with_net();
    let (programs, cases) = (blocks("docs/authors.md", "rust"), blocks("docs/testing.md", "toml"));
    let program = |with: &str| programs.iter().find(|program| program.contains(with)).unwrap();
    assert!(programs[0].lines().count() <= 10, "the smallest extension has grown");
    assert_eq!(cases.len(), 2);

    project.write("cases/basic.toml", &cases[0]);
    project.nzbox(&["test"]).expect_code(0);

    project.write("src/main.rs", program("fn report"));
    project.write("cases/basic.toml", &cases[1]);
    project.nzbox(&["test"]).expect_code(0);

    project.write("../marker.py", &blocks("docs/authors.md", "python")[0]);
    let case = project.write("cases/basic.toml", &blocks("docs/authors.md", "toml")[0]);
    project.nzbox(&["test", "--extension", "../marker.py", "--native", "--accept"]).expect_code(0);
    assert!(fs::read_to_string(case).unwrap().contains("\"note.txt\" = \"Film\""));
    project.nzbox(&["test"]).expect_code(1);
    project.write("src/main.rs", program("fn mark"));
    project.nzbox(&["test"]).expect_code(0).expect_text("1 passed");

    for (number, program) in programs.iter().enumerate() {
        project.write(&format!("src/bin/guide-{number}.rs"), &format!("#![deny(warnings)]\n{program}"));
    }
    project.nzbox(&["build"]).expect_code(1).expect_text("default-run");
    project.cargo(&["check", "--bins", "--target", "wasm32-wasip2"]).expect_code(0);
}

#[test]
fn the_wit_reference_has_every_function_case_and_field() {
    let (wit, reference) = (read("wit/extension.wit"), read("docs/wit.md"));
    let code: Vec<_> = wit.lines().map(str::trim).filter(|line| !line.starts_with("//")).collect();
    let functions: Vec<_> = code.iter().copied().filter(|line| line.contains("func(")).collect();
    assert_eq!(blocks("docs/wit.md", "wit").concat().lines().collect::<Vec<_>>(), functions);
    for member in code.iter().filter(|line| line.ends_with(',')) {
        let name = member.split([',', ':', '(']).next().unwrap();
        assert!(reference.contains(&format!("`{name}`")), "{name} is missing");
    }
}
