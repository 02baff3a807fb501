#include "dmemctl/report_charts.h"

#include "dmemctl/report_labels.h"

#include <string.h>

/* The plot's place in a chart. The legend is above it, and the labels left of it and below. */
#define LEFT 130.0
#define WIDTH 800.0
#define TOP 36.0
#define HEIGHT 200.0
#define BOTTOM (TOP + HEIGHT)
#define MARGIN 30.0
#define TICKS 4

#define STRIP 18.0
#define SHADES 4
#define NAME_BYTES 18

void dm_print_markup_text(FILE *out, const char *text)
{
    for (; *text != '\0'; text++) {
        if (strchr("<>&\"'", *text) != NULL)
            fprintf(out, "&#%d;", *text);
        else
            fputc(*text, out);
    }
}

static void begin(FILE *out, const char *label, double below)
{
    fprintf(out, "<svg viewBox=\"0 0 %.0f %.0f\" role=\"img\" aria-label=\"%s\">\n",
            LEFT + WIDTH + MARGIN, BOTTOM + MARGIN + below, label);
}

static void label(FILE *out, double x, double y, const char *anchor, const char *text)
{
    fprintf(out, "<text x=\"%.1f\" y=\"%.1f\" class=\"%s\">", x, y, anchor);
    dm_print_markup_text(out, text);
    fputs("</text>\n", out);
}

/* The tip, which shows under the pointer, has no text of the user's. */
static void box(FILE *out, const char *colour, double x, double y, double width, double height,
                const char *tip)
{
    fprintf(out,
            "<rect class=\"%s\" x=\"%.1f\" y=\"%.1f\" width=\"%.1f\" height=\"%.1f\">"
            "<title>%s</title></rect>\n",
            colour, x, y, width, height, tip);
}

static void legend(FILE *out, size_t place, const char *colour, const char *text)
{
    double x = LEFT + 170 * (double)place;

    box(out, colour, x, 6, 12, 12, text);
    label(out, x + 18, 16, "start", text);
}

/* Draws the grid, with a round step, and returns the value at its top. */
static double grid(FILE *out, uint64_t most, bool bytes)
{
    uint64_t step = 1;

    for (unsigned i = 0; step * TICKS < dm_min(most, UINT64_MAX / 16); i++)
        step = !bytes && i % 3 == 1 ? step / 2 * 5 : step * 2;
    uint64_t ticks = dm_max(1, dm_min(TICKS, (most + step - 1) / step));
    for (uint64_t tick = 0; tick <= ticks; tick++) {
        double y = BOTTOM - HEIGHT * (double)tick / (double)ticks;
        fprintf(out, "<path class=\"grid\" d=\"M%.0f %.1fh%.0f\"/>\n", LEFT, y, WIDTH);
        label(out, LEFT - 8, y + 4, "end",
              (bytes ? dm_size_label : dm_count_label)(step * tick).text);
    }
    return (double)(step * ticks);
}

static double height_of(double value, double top)
{
    return value < top ? HEIGHT * value / top : HEIGHT;
}

/* ---- The curve. Its sizes grow by a nearly even factor, so they are evenly spaced. ---- */

static double point_x(const struct dm_curve *curve, size_t i)
{
    return LEFT + WIDTH * ((double)i + 0.5) / (double)curve->count;
}

static void draw_stretch(FILE *out, const struct dm_curve *curve, double top, bool known)
{
    fprintf(out, "<polyline class=\"%s\" points=\"", known ? "known" : "unknown");
    for (size_t i = 0; i < curve->count; i++) {
        if (i == curve->first_known || known == (i > curve->first_known))
            fprintf(out, "%.1f,%.1f ", point_x(curve, i),
                    BOTTOM - height_of((double)curve->points[i].reloads, top));
    }
    fputs("\"/>\n", out);
}

static void dot(FILE *out, const char *colour, int radius, double x, double y,
                struct dm_outcome point)
{
    fprintf(out,
            "<circle class=\"%s\" cx=\"%.1f\" cy=\"%.1f\" r=\"%d\"><title>%s: %s reloads</title>"
            "</circle>\n",
            colour, x, y, radius, dm_size_label(point.size).text,
            dm_count_label(point.reloads).text);
}

void dm_draw_curve(FILE *out, const struct dm_curve *curve, const struct dm_summary *summary)
{
    begin(out, "Predicted reloads for each working-set size", 0);
    legend(out, 0, "a", "predicted reloads");
    legend(out, 1, "c", "cannot know");
    legend(out, 2, "b", "recommended");

    double top = grid(out, dm_max(curve->points[0].reloads, summary->costs.reloads), false);
    draw_stretch(out, curve, top, false);
    draw_stretch(out, curve, top, true);
    for (size_t i = 0; i < curve->count; i++) {
        struct dm_outcome point = curve->points[i];
        const char *colour = i < curve->first_known ? "c" : i == curve->recommended ? "b" : "a";
        double x = point_x(curve, i);
        if (point.size == summary->limit) {
            legend(out, 3, "d", "counted in this run");
            dot(out, "d", 7, x, BOTTOM - height_of((double)summary->costs.reloads, top),
                (struct dm_outcome){.size = point.size, .reloads = summary->costs.reloads});
        }
        dot(out, colour, 4, x, BOTTOM - height_of((double)point.reloads, top), point);
        if (i % (curve->count / 15 + 1) == 0)
            label(out, x, BOTTOM + 20, "middle", dm_size_label(point.size).text);
    }
    fputs("</svg>\n", out);
}

/* ---- The timeline ---- */

static double moment_x(size_t moment)
{
    return LEFT + WIDTH * (double)moment / DM_MOMENTS;
}

static void draw_series(FILE *out, const char *colour, const struct dm_series *series, double top,
                        bool area)
{
    fprintf(out, "<%s class=\"%s\" points=\"", area ? "polygon" : "polyline", colour);
    if (area)
        fprintf(out, "%.0f,%.0f %.0f,%.0f ", LEFT + WIDTH, BOTTOM, LEFT, BOTTOM);
    for (size_t i = 0; i < DM_MOMENTS; i++) {
        double y = BOTTOM - height_of(series->means[i], top);
        fprintf(out, "%.0f,%.1f %.0f,%.1f ", moment_x(i), y, moment_x(i + 1), y);
    }
    fputs("\"/>\n", out);
}

static int shade_at(const struct dm_series *series, size_t moment)
{
    return (int)(series->means[moment] * SHADES + 0.5);
}

static struct dm_name shortened(struct dm_name name)
{
    size_t end = NAME_BYTES - 2;

    if (strlen(name.text) <= NAME_BYTES)
        return name;
    while ((name.text[end] & 0xc0) == 0x80)
        end--;
    memcpy(name.text + end, "...", sizeof "...");
    return name;
}

static void draw_strip(FILE *out, const struct dm_group_summary *group,
                       const struct dm_series *series, double y)
{
    label(out, LEFT - 8, y + 11, "end", shortened(dm_group_label(group)).text);
    box(out, "faint", LEFT, y, WIDTH, STRIP - 4, "not resident");
    for (size_t start = 0, end = 0; start < DM_MOMENTS; start = end) {
        int shade = shade_at(series, start);
        while (end < DM_MOMENTS && shade_at(series, end) == shade)
            end++;
        if (shade != 0)
            fprintf(out, "<path class=\"a\" opacity=\"%.2f\" d=\"M%.0f %.0fH%.0fv%.0fH%.0fz\"/>\n",
                    (double)shade / SHADES, moment_x(start), y, moment_x(end), STRIP - 4,
                    moment_x(start));
    }
}

void dm_draw_timeline(FILE *out, const struct dm_timeline *timeline)
{
    const struct dm_summary *summary = timeline->summary;

    begin(out, "Residency over time", STRIP * (double)summary->costliest.count);
    legend(out, 0, "a", "resident");
    legend(out, 1, "faint", "not resident");

    /* A map can be so large that nothing else would show. */
    double top = grid(out, dm_min(summary->peak_filled, 8 * summary->peak_resident), true);
    draw_series(out, "faint", &timeline->filled, top, true);
    draw_series(out, "a", &timeline->resident, top, true);
    if (summary->limit_varied || (double)summary->limit <= top) {
        legend(out, 2, "d", "limit");
        draw_series(out, "limit", &timeline->limit, top, false);
    }
    for (size_t tick = 0; tick <= TICKS; tick++)
        label(out, LEFT + WIDTH * (double)tick / TICKS, BOTTOM + 20, "middle",
              dm_time_label((double)summary->duration * (double)tick / TICKS).text);
    for (size_t i = 0; i < summary->costliest.count; i++)
        draw_strip(out, summary->costliest.groups[i], &timeline->groups[i],
                   BOTTOM + MARGIN + STRIP * (double)i);
    fputs("</svg>\n", out);
}

/* ---- The histogram ---- */

static const char *const cause_colours[DM_STALL_CAUSES] = {"a", "b", "c"};

static uint64_t bucket_total(const struct dm_summary *summary, size_t bucket)
{
    uint64_t total = 0;

    for (size_t cause = 0; cause < DM_STALL_CAUSES; cause++)
        total += summary->histogram[bucket][cause];
    return total;
}

static void draw_bar(FILE *out, const uint64_t counts[DM_STALL_CAUSES], double x, double width,
                     double top)
{
    double y = BOTTOM;

    for (size_t cause = 0; cause < DM_STALL_CAUSES; cause++) {
        double height = height_of((double)counts[cause], top);
        y -= height;
        if (counts[cause] != 0)
            box(out, cause_colours[cause], x + 2, y, width - 4, height,
                dm_count_label(counts[cause]).text);
    }
}

void dm_draw_histogram(FILE *out, const struct dm_summary *summary)
{
    size_t first = DM_STALL_BUCKETS - 1;
    size_t last = 0;
    uint64_t most = 0;

    for (size_t bucket = 0; bucket < DM_STALL_BUCKETS; bucket++) {
        uint64_t total = bucket_total(summary, bucket);
        first = total != 0 ? dm_min(first, bucket) : first;
        last = total != 0 ? bucket : last;
        most = dm_max(most, total);
    }
    begin(out, "The number of stalls of each length", 0);
    for (size_t cause = 0; cause < DM_STALL_CAUSES; cause++)
        legend(out, cause, cause_colours[cause], dm_cause_label(cause));

    double top = grid(out, most, false);
    double width = WIDTH / (double)(dm_less(last, first) + 1);
    for (size_t bucket = first; bucket <= last; bucket++) {
        double x = LEFT + width * (double)(bucket - first);
        uint64_t total = bucket_total(summary, bucket);
        draw_bar(out, summary->histogram[bucket], x, width, top);
        if (total != 0)
            label(out, x + width / 2, BOTTOM - height_of((double)total, top) - 4, "middle",
                  dm_count_label(total).text);
        if (last - first < 12 || (bucket - first) % 2 == 0)
            label(out, x, BOTTOM + 20, "middle",
                  dm_time_label(bucket != 0 ? (double)(DM_MICROSECOND << bucket) : 0).text);
    }
    fputs("</svg>\n", out);
}
