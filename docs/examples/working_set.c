/* Sixteen documents, each a linked list in a group of its own, in the RAM that four would take. */
#include "check.h"

#include <inttypes.h>
#include <stdio.h>

enum { DOCUMENTS = 16, LINES = 7000 };

struct line {
    struct line *next;
    int number;
    char text[240];
};

struct document {
    dmem_group group;
    struct line *lines;
};

static struct document open_document(const char *name)
{
    struct document document = {0};

    check(dmem_create_group(0, &document.group, 0, NULL));
    check(dmem_name_group(document.group, name));
    for (int number = LINES; number > 0; number--) {
        struct line *line = allocate(document.group, sizeof *line);
        *line = (struct line){.next = document.lines, .number = number};
        document.lines = line;
    }
    return document;
}

/* Plain C: it neither knows nor cares whether the lines are in RAM. */
static int count_lines(const struct document *document)
{
    int count = 0;

    for (const struct line *line = document->lines; line != NULL; line = line->next)
        count += line->number == count + 1;
    return count;
}

static void list_groups(void)
{
    dmem_group_info info = {0};

    while (dmem_next_group(info.group, &info, sizeof info) == DMEM_OK) {
        dmem_stats stats;
        check(dmem_get_group_stats(info.group, &stats, sizeof stats));
        printf("%-12s %5" PRIu64 " KiB in RAM, %" PRIu64 " loads\n", info.name,
               stats.resident_bytes >> 10, stats.loads);
    }
}

int main(void)
{
    struct document documents[DOCUMENTS];
    char name[32];

    check(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE | DMEM_MODE_SHARED, 8 << 20));
    for (int i = 0; i < DOCUMENTS; i++) {
        snprintf(name, sizeof name, "document %d", i);
        documents[i] = open_document(name);
    }
    for (int i = 0; i < DOCUMENTS; i++)
        if (count_lines(&documents[i]) != LINES)
            errx(1, "document %d has changed", i);
    list_groups();
    if (stats_of(documents[0].group).loads == 0)
        errx(1, "the oldest document never left RAM");

    for (int i = 0; i < DOCUMENTS; i++)
        check(dmem_destroy_group(documents[i].group));
    return 0;
}
