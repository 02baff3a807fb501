/* Many SQLite databases, few of them busy. A query is cold if it made the process read the disk. */
#include "data.h"
#include "hosting.h"
#include "observe.h"

#include <math.h>
#include <stdlib.h>

enum {
    BYTES_PER_ORDER = 228, /* with its share of the index and of unused space */
    QUERIES_PER_CHANGE = 10,
};

/* The exponent of Zipf's law, by which tenants are picked. */
#define SKEW 1.2

struct host {
    const struct hosting *hosting;
    struct guest *guests;
    double *popularity; /* cumulative */
    size_t count, customers;
    size_t working_set;
    uint64_t uses, random;
};

static void enter(const struct host *host, struct guest *guest)
{
    if (host->hosting->enter)
        host->hosting->enter(guest);
}

static void leave(const struct host *host)
{
    if (host->hosting->leave)
        host->hosting->leave();
}

/* Keeps a rival within the working set, in exact LRU order, and at no cost to its queries. */
static void account(struct host *host, struct guest *used)
{
    if (!host->hosting->evict)
        return;
    used->last_use = ++host->uses;
    used->resident = host->hosting->resident(used);
    for (;;) {
        struct guest *oldest = used;
        size_t total = 0;

        for (struct guest *guest = host->guests; guest < host->guests + host->count; guest++) {
            total += guest->resident;
            if (guest->resident > 0 && guest->last_use < oldest->last_use)
                oldest = guest;
        }
        if (total <= host->working_set || oldest == used)
            return;
        host->hosting->evict(oldest);
        oldest->resident = 0;
    }
}

static void create_guests(struct host *host, size_t orders)
{
    size_t total = 0;
    double weights = 0;

    host->guests = allocate(host->count, sizeof *host->guests);
    host->popularity = allocate(host->count, sizeof *host->popularity);
    for (size_t i = 0; i < host->count; i++) {
        struct guest *guest = &host->guests[i];

        guest->number = i;
        host->hosting->create(guest);
        shop_fill(&guest->shop, i, orders, host->customers);
        guest->size = shop_size(&guest->shop);
        leave(host);
        account(host, guest);

        total += guest->size;
        weights += pow((double)i + 1, -SKEW);
        host->popularity[i] = weights;
    }
    sample("data", (double)total);
}

static struct guest *pick_guest(struct host *host)
{
    double share = (double)random_below(&host->random, UINT32_MAX) / UINT32_MAX;
    size_t i = 0;

    while (i + 1 < host->count && host->popularity[i] < share * host->popularity[host->count - 1])
        i++;
    return &host->guests[i];
}

static uint64_t query(struct host *host)
{
    struct guest *guest = pick_guest(host);
    size_t customer = random_below(&host->random, host->customers);
    bool changes = random_below(&host->random, QUERIES_PER_CHANGE) == 0;
    size_t read_before = disk_bytes_read();
    uint64_t start = now();
    uint64_t digest, time;

    enter(host, guest);
    if (changes)
        shop_ship(&guest->shop, customer);
    digest = shop_history(&guest->shop, customer);
    leave(host);
    time = now() - start;

    sample(disk_bytes_read() > read_before ? "cold" : "warm", (double)time);
    account(host, guest);
    return digest;
}

static void audit_and_close(struct host *host)
{
    for (struct guest *guest = host->guests; guest < host->guests + host->count; guest++) {
        enter(host, guest);
        answer(shop_audit(&guest->shop));
        leave(host);
        host->hosting->close(guest);
    }
    free(host->guests);
    free(host->popularity);
}

void bench_tenants(void)
{
    size_t orders = parameter("size") / BYTES_PER_ORDER;
    size_t repeat = parameter("repeat");
    uint64_t pause = parameter("pause");
    struct host host = {
        .hosting = chosen_hosting(),
        .count = parameter("tenants"),
        .customers = orders / parameter("rows") + 1,
        .working_set = parameter("working_set"),
    };

    host.hosting->start(host.working_set, host.count * parameter("size"));
    create_guests(&host, orders);

    while (next_round()) {
        struct stopwatch watch = stopwatch_start();

        for (size_t i = 0; i < repeat; i++) {
            sleep_for(pause);
            answer(query(&host));
        }
        stopwatch_report_cpu(watch, repeat);
    }
    audit_and_close(&host);
}
