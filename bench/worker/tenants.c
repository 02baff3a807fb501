/* Many SQLite databases, few of them busy. A query is cold if it made the process read the disk. */
#include "data.h"
#include "hosting.h"
#include "observe.h"

#include <stdlib.h>

enum {
    BYTES_PER_ORDER = 228, /* with its share of the index and of unused space */
    QUERIES_PER_CHANGE = 10,
};

/* The exponent of Zipf's law, by which tenants are picked. */
#define SKEW 1.1

struct host {
    const struct hosting *hosting;
    struct guest *guests;
    struct zipf popularity;
    size_t count, orders, customers;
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

static void create_guests(struct host *host)
{
    size_t total = 0;

    host->guests = allocate(host->count, sizeof *host->guests);
    host->popularity = zipf_create(host->count, SKEW);
    for (size_t i = 0; i < host->count; i++) {
        struct guest *guest = &host->guests[i];

        guest->number = i;
        host->hosting->create(guest);
        shop_fill(&guest->shop, i, host->orders, host->customers);
        guest->size = shop_size(&guest->shop);
        leave(host);
        account(host, guest);
        total += guest->size;
    }
    sample("data", (double)total);
}

static uint64_t query(struct host *host)
{
    struct guest *guest = &host->guests[zipf_pick(&host->popularity, &host->random)];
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

    sample("request", (double)time);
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
    zipf_destroy(&host->popularity);
}

static struct host start_host(void)
{
    struct host host = {
        .hosting = chosen_hosting(),
        .count = parameter("tenants"),
        .orders = parameter("size") / BYTES_PER_ORDER,
        .working_set = parameter("working_set"),
    };

    host.customers = host.orders / parameter("rows") + 1;
    host.hosting->start(host.working_set, host.count * parameter("size"));
    return host;
}

void bench_tenants(void)
{
    size_t repeat = parameter("repeat");
    uint64_t pause = parameter("pause");
    struct host host = start_host();

    create_guests(&host);
    while (next_round()) {
        struct traffic traffic = traffic_so_far();
        struct stopwatch watch = stopwatch_start();

        for (size_t i = 0; i < repeat; i++) {
            sleep_for(pause);
            answer(query(&host));
        }
        stopwatch_report_cpu(watch, repeat);
        traffic_report(traffic, repeat);
    }
    audit_and_close(&host);
}

/* What one tenant takes in RAM, and then in the store. */
void bench_tenant_size(void)
{
    struct host host = start_host();
    size_t rss_before = rss();

    create_guests(&host);
    sample("RSS", (double)(rss() - rss_before) / (double)host.count);
    while (next_round()) {
        struct traffic traffic = traffic_so_far();

        for (size_t i = 0; i < host.count; i++)
            if (host.guests[i].tenant.group != 0)
                MUST(dmem_evict_group(host.guests[i].tenant.group));
        traffic_report(traffic, host.count);
    }
    audit_and_close(&host);
}
