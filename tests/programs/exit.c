/* Exits while threads fault and evict. Its last handler still reads evicted memory. */
#include "support/paging.h"

#include <stdatomic.h>

static struct sample samples[4];
static atomic_int rounds;

static void *page_for_ever(void *argument)
{
    struct sample *sample = argument;

    for (;; rounds++) {
        CHECK_OK(dmem_evict_group(sample->group));
        CHECK_SAMPLE(*sample);
    }
    return NULL;
}

__attribute__((destructor)) static void read_at_the_end(void)
{
    CHECK_SAMPLE(samples[0]);
}

int main(void)
{
    set_time_out(20);
    for (size_t i = 0; i < COUNT(samples); i++)
        samples[i] = evicted_sample(i == 1 ? LARGE : SMALL, i + 1);
    for (size_t i = 1; i < COUNT(samples); i++)
        CHECK(pthread_detach(start_thread(page_for_ever, &samples[i])) == 0);
    AWAIT(rounds > 10);
    return 0;
}
