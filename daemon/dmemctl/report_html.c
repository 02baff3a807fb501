#include "dmemctl/report_html.h"

#include "dmemctl/report_charts.h"
#include "dmemctl/report_labels.h"

static const char head[] =
    "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n"
    "<meta name=\"viewport\" content=\"width=device-width\">\n"
    "<meta http-equiv=\"Content-Security-Policy\" "
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
    "<style>\n"
    ":root{color-scheme:light dark;--faint:#8884;--a:#2f7ed8;--b:#e08a1e;--c:#8a929c;--d:#d1453b}\n"
    "body{font:15px/1.5 system-ui,sans-serif;max-width:960px;margin:2em auto;padding:0 1em}\n"
    "h1{font-size:1.6em}h2{font-size:1.2em;margin:1.8em 0 .4em}p{margin:.4em 0}\n"
    "h1,p,td:last-child{overflow-wrap:anywhere}\n"
    "table{border-collapse:collapse;font-variant-numeric:tabular-nums;margin:.5em 0}\n"
    "th,td{padding:.15em .8em;text-align:right;white-space:nowrap;"
    "border-bottom:1px solid var(--faint)}\n"
    "th{font-size:.8em}th:last-child,td:last-child{text-align:left;white-space:normal}\n"
    "svg{width:100%;font-size:12px}text{fill:currentColor}\n"
    ".end{text-anchor:end}.middle{text-anchor:middle}.grid{stroke:var(--faint)}\n"
    ".a{fill:var(--a)}.b{fill:var(--b)}.c{fill:var(--c)}.d{fill:var(--d)}\n"
    ".faint{fill:var(--faint)}polyline{fill:none;stroke-width:2}\n"
    ".limit{stroke:var(--d)}.known{stroke:var(--a)}.unknown{stroke:var(--c);stroke-dasharray:4}\n"
    "</style>\n";

static void element(FILE *out, const char *tag, const char *text)
{
    fprintf(out, "<%s>", tag);
    dm_print_markup_text(out, text);
    fprintf(out, "</%s>", tag);
}

static void heading(FILE *out, const char *text)
{
    element(out, "h2", text);
    fputc('\n', out);
}

static void paragraph(FILE *out, const char *text)
{
    element(out, "p", text);
    fputc('\n', out);
}

static void row(FILE *out, bool header, const char *const cells[], size_t count)
{
    fputs(header ? "<table>\n<tr>" : count != 0 ? "<tr>" : "</table>", out);
    for (size_t i = 0; i < count; i++)
        element(out, header ? "th" : "td", cells[i]);
    fputs(count != 0 ? "</tr>\n" : "\n", out);
}

bool dm_write_html(FILE *out, struct dm_report *report)
{
    struct dm_medium medium = {out, heading, paragraph, row};
    struct dm_timeline timeline;
    char title[sizeof report->summary.program + 32];

    if (!dm_follow(&timeline, &report->summary, &report->trace))
        return false;
    snprintf(title, sizeof title, "DirectMemory trace: %s", report->summary.program);
    fputs(head, out);
    element(out, "title", dm_make_plain(title));
    element(out, "h1", title);
    dm_tell_overview(&medium, report);
    if (report->summary.uses != 0) {
        heading(out, "Reloads by working-set size");
        dm_tell_advice(&medium, report);
        dm_draw_curve(out, &report->curve, &report->summary);
        heading(out, "Residency");
        dm_draw_timeline(out, &timeline);
    }
    if (report->summary.costs.stalls != 0) {
        heading(out, "Stalls by length");
        dm_draw_histogram(out, &report->summary);
    }
    dm_tell_groups(&medium, report);
    dm_tell_settings(&medium, report);
    dm_tell_prediction(&medium, report);
    fputs("</html>\n", out);
    return true;
}
