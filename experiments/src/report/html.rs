//! `report.html`: one page that needs no other file, and runs no script.

use anyhow::Result;

use super::table::Table;
use super::{UNLIKE_RUNS, plot, printable};
use crate::catalog::{EXPERIMENTS, NOT_RERUN};
use crate::results::{Conditions, Record, Results};

const HEAD: &str = concat!(
    "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n",
    "<meta name=\"viewport\" content=\"width=device-width\">\n",
    "<title>NOVA's experiments</title>\n<style>\n",
    include_str!("style.css"),
    "</style>\n<h1>NOVA's experiments, beside the thesis</h1>\n"
);
const READING: &str = "A number is the median of its samples. After it comes half of their spread, \
    which leaves out the outer tenth at each end; the plots show that spread as a thin line. The \
    thesis measured a kernel file system on real hardware. Here the host's DRAM is the media, and \
    under TCG the guest's CPU is emulated: flushes and fences then cost almost nothing, while \
    changes of address space, vector instructions and byte-wise string copies cost far more than \
    they should. Compare numbers only within one run.";

pub fn page(results: &Results) -> Result<String> {
    let records = &results.experiments;
    let mut page = HEAD.to_string() + &element("p", READING);
    if records.iter().any(|record| record.conditions.quick) {
        page += &warning(
            "Results marked --quick come from tiny workloads. They show that an experiment works, and nothing about speed.",
        );
    }
    page += &overview(records);
    page += &differences(records);
    for record in records {
        page += &section(record)?;
    }
    Ok(page + &omissions(records) + "</html>\n")
}

fn overview(records: &[Record]) -> String {
    let item = |record: &Record| {
        let claims = &record.findings.claims;
        let count = |wanted| {
            claims
                .iter()
                .filter(|claim| claim.holds() == wanted)
                .count()
        };
        let outcome = match (
            &record.failure,
            count(Some(true)),
            claims.len() - count(None),
        ) {
            (Some(_), ..) => ": failed".into(),
            (None, _, 0) => String::new(),
            (None, held, measured) => format!(": {held} of {measured} measured claims hold"),
        };
        let (name, title) = (escape(&record.name), escape(&record.title));
        format!("<li><a href=\"#{name}\">{title}</a>{outcome}</li>\n")
    };
    format!(
        "<ol>\n{}</ol>\n",
        String::from_iter(records.iter().map(item))
    )
}

fn differences(records: &[Record]) -> String {
    let mut tables = String::new();
    for record in records {
        let claims = record.findings.claims.iter();
        let differing = Table::of_claims(claims.filter(|claim| claim.holds() == Some(false)));
        if differing.rows.len() > 1 {
            tables += &(element("h3", &record.title) + &table(&differing));
        }
    }
    if tables.is_empty() {
        tables = element("p", "Nowhere, among the claims that were measured.");
    }
    element(
        "h2",
        "Where the results differ from the thesis, or miss a target",
    ) + &tables
}

fn section(record: &Record) -> Result<String> {
    let mut html = format!(
        "<h2 id=\"{}\">{}</h2>\n",
        escape(&record.name),
        escape(&record.title)
    );
    let run = format!(
        "bench {}, {:.0} s. {}",
        record.name,
        record.seconds,
        describe(&record.conditions)
    );
    html += &element("small", &run);
    if let Some(old) = &record.compared_with {
        html += &element("small", &format!("Compared with: {}", describe(old)));
        if !old.are_like(&record.conditions) {
            html += &warning(UNLIKE_RUNS);
        }
    }
    if let Some(failure) = &record.failure {
        let lines = Vec::from_iter(failure.lines().map(escape)).join("\n");
        let what = match record.findings.figures.is_empty() {
            true => "This experiment failed.",
            false => "Part of this experiment failed.",
        };
        html += &format!("{}<pre>{lines}</pre>\n", warning(what));
    }
    for figure in &record.findings.figures {
        html += &format!("<figure>\n{}", plot::svg(figure, record)?);
        html += &format!("{}</figure>\n", element("figcaption", &figure.method));
        html += &table(&Table::of_medians(figure));
        html.extend(Table::of_changes(figure).as_ref().map(table));
    }
    if !record.findings.claims.is_empty() {
        html += &table(&Table::of_claims(&record.findings.claims));
    }
    Ok(html)
}

fn describe(conditions: &Conditions) -> String {
    let Conditions {
        label,
        started,
        commit,
        machine,
        guest,
        settings,
        ..
    } = conditions;
    let label = label
        .as_ref()
        .map_or(String::new(), |label| format!("{label}, "));
    format!(
        "{label}{started}, commit {commit}. Host: {machine}. Guest: {guest}. Settings: {settings}."
    )
}

fn omissions(records: &[Record]) -> String {
    let mut html = element("h2", "What is not rerun") + "<ul>\n";
    for (what, instead) in NOT_RERUN {
        html += &element("li", &format!("{what}. {instead}"));
    }
    for experiment in EXPERIMENTS
        .iter()
        .filter(|experiment| experiment.in_full_run)
    {
        if records.iter().all(|record| record.name != experiment.name) {
            let (title, name) = (experiment.title, experiment.name);
            html += &element(
                "li",
                &format!("{title}. These results lack it: run bench {name}."),
            );
        }
    }
    html + "</ul>\n"
}

fn table(table: &Table) -> String {
    let mut html = String::from("<div><table>\n");
    for (index, row) in table.rows.iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        html += "<tr>";
        for (column, cell) in row.iter().enumerate() {
            let class = match cell.as_str() {
                _ if column < table.word_columns => "words",
                "met" | "agrees" => "holds",
                "missed" | "differs: lower" | "differs: higher" => "differs",
                _ => "number",
            };
            html += &format!("<{tag} class=\"{class}\">{}</{tag}>", escape(cell));
        }
        html += "</tr>\n";
    }
    html + "</table></div>\n"
}

fn warning(text: &str) -> String {
    format!("<p class=\"warning\">{}</p>\n", escape(text))
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>\n", escape(text))
}

fn escape(text: &str) -> String {
    let entities = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
    ];
    entities
        .iter()
        .fold(printable(text), |text, (plain, entity)| {
            text.replace(*plain, entity)
        })
}
