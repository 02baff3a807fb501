#include "space/image.h"

#include "os/memory.h"
#include "os/records.h"
#include "space/residency.h"

/* ---- Pages in frames ---- */

static void count(unsigned pool, struct dm_frame_pages *pages, size_t bytes)
{
    dm_space.ram[pool] += bytes - pages->bytes;
    pages->bytes = bytes;
}

struct dm_frame_pages *dm_frame_pages_new(unsigned pool, struct dm_ram ram, size_t span,
                                          struct dm_bitmap pages)
{
    struct dm_frame_pages *made = DM_NEW(struct dm_frame_pages);

    *made = (struct dm_frame_pages){.ram = ram, .pages = pages, .span = span};
    count(pool, made, dm_bitmap_count(pages) * dm_page());
    return made;
}

void dm_frame_pages_free(unsigned pool, struct dm_frame_pages **pages)
{
    if (*pages == NULL)
        return;
    count(pool, *pages, 0);
    dm_ram_release(&(*pages)->ram, (*pages)->span, (*pages)->intact);
    DM_DELETE(*pages);
    *pages = NULL;
}

void dm_frame_pages_remove(unsigned pool, struct dm_frame_pages **pages, struct dm_bitmap gone,
                           bool drop)
{
    struct dm_frame_pages *left = *pages;

    gone = dm_bitmap_and(gone, left->pages);
    left->pages = dm_bitmap_minus(left->pages, gone);
    if (!dm_bitmap_any(left->pages)) {
        dm_frame_pages_free(pool, pages);
        return;
    }
    count(pool, left, dm_bitmap_count(left->pages) * dm_page());
    DM_RUNS_EACH(run, &gone) {
        left->intact = false;
        if (drop)
            (void)dm_memory_drop(dm_frame_pages_at(left, run.start),
                                 (run.end - run.start) * dm_page());
    }
}

uintptr_t dm_frame_pages_at(const struct dm_frame_pages *pages, size_t page)
{
    return pages->ram.address +
           (pages->gathered ? dm_bitmap_rank(&pages->pages, page) : page) * dm_page();
}

/* The share of `count` pages from `first` on. Null if there is none. */
static struct dm_frame_pages *part_of(unsigned pool, const struct dm_frame_pages *whole,
                                      size_t first, size_t count)
{
    struct dm_bitmap pages =
        whole != NULL ? dm_bitmap_slice(whole->pages, first, count) : DM_NO_PAGES;

    if (whole == NULL || !dm_bitmap_any(pages))
        return NULL;

    struct dm_ram ram =
        dm_ram_part(whole->ram, dm_frame_pages_at(whole, first) - whole->ram.address);
    struct dm_frame_pages *part = dm_frame_pages_new(
        pool, ram, (whole->gathered ? dm_bitmap_count(pages) : count) * dm_page(), pages);

    part->gathered = whole->gathered;
    part->intact = whole->gathered;
    return part;
}

/* Frees all but the ranges of pages that `taken` has, which are other users' now. */
static void free_rest(unsigned pool, struct dm_frame_pages **whole, struct dm_bitmap taken)
{
    if (*whole == NULL || !dm_bitmap_any(taken)) {
        dm_frame_pages_free(pool, whole);
        return;
    }

    struct dm_bitmap rest = dm_bitmap_minus(dm_bitmap_range(0, (*whole)->span / dm_page()), taken);

    DM_RUNS_EACH(run, &rest) {
        struct dm_ram ram = dm_ram_part((*whole)->ram, run.start * dm_page());

        dm_ram_release(&ram, (*whole)->gathered ? 0 : (run.end - run.start) * dm_page(), false);
    }
    (*whole)->span = 0;
    dm_frame_pages_free(pool, whole);
}

/* ---- Images ---- */

static struct dm_image *new_image(struct dm_extent *extent)
{
    struct dm_image *image = DM_NEW(struct dm_image);

    image->size = (uint32_t)dm_extent_size(extent);
    image->pool = extent->pool;
    dm_list_init(&image->link);
    dm_list_init(&image->extents);
    dm_list_put_last(&image->extents, &extent->sibling);
    extent->image = image;
    extent->image_page = 0;
    return image;
}

struct dm_image *dm_image_of(struct dm_extent *extent)
{
    return extent->image != NULL ? extent->image : new_image(extent);
}

static void free_image(struct dm_image *image)
{
    dm_frame_pages_free(image->pool, &image->isolated);
    dm_frame_pages_free(image->pool, &image->staged);
    dm_copy_free(&image->copy);
    DM_DELETE(image);
}

void dm_image_leave(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;

    if (image == NULL)
        return;
    if (image->part != NULL && image->part->source != NULL)
        image->part->keep = dm_bitmap_minus(
            image->part->keep, dm_bitmap_shift(dm_extent_all(extent), extent->image_page));
    dm_list_unlink(&extent->sibling);
    extent->image = NULL;
    if (dm_list_empty(&image->extents) && !dm_image_in_transfer(image))
        free_image(image);
}

struct dm_bitmap dm_extent_isolated(const struct dm_extent *extent)
{
    if (extent->image == NULL || extent->image->isolated == NULL)
        return DM_NO_PAGES;
    return dm_bitmap_and(
        dm_bitmap_slice(extent->image->isolated->pages, extent->image_page, DM_WINDOW_PAGES),
        extent->missing);
}

/* Frees what the extent, which has its image to itself, no longer needs. */
static void prune(struct dm_extent *extent)
{
    struct dm_image *image = extent->image;
    struct dm_bitmap content = dm_bitmap_or(extent->mapped, extent->missing);

    if (image->isolated != NULL)
        dm_frame_pages_remove(image->pool, &image->isolated,
                              dm_bitmap_minus(image->isolated->pages, extent->missing), true);
    if (image->staged != NULL &&
        !dm_bitmap_any(
            dm_bitmap_and(dm_bitmap_and(image->staged->pages, extent->wanted), extent->missing)))
        dm_frame_pages_free(image->pool, &image->staged);
    /* RAM is not for keeping a page twice. */
    if (extent->place == DM_PRESENT && dm_copy_usage(image->copy).ram != 0)
        dm_copy_free(&image->copy);
    if (dm_bitmap_any(dm_bitmap_minus(dm_copy_pages(image->copy), content))) {
        struct dm_copy *less = dm_copy_part(image->copy, 0, content);

        dm_copy_free(&image->copy);
        image->copy = less;
    }
    if (image->copy == NULL && !dm_bitmap_any(extent->missing))
        dm_image_leave(extent);
}

static void divide(struct dm_image *image)
{
    struct dm_bitmap isolated = DM_NO_PAGES;
    struct dm_bitmap staged = DM_NO_PAGES;

    DM_IMAGE_EACH(extent, image) {
        size_t first = extent->image_page;
        struct dm_bitmap range = dm_bitmap_shift(dm_extent_all(extent), first);
        struct dm_image *own = new_image(extent);

        own->copy = dm_copy_part(image->copy, first, dm_extent_all(extent));
        own->isolated = part_of(image->pool, image->isolated, first, dm_extent_pages(extent));
        own->staged = part_of(image->pool, image->staged, first, dm_extent_pages(extent));
        own->saved = image->saved;
        own->from_source = image->from_source;
        isolated = own->isolated != NULL ? dm_bitmap_or(isolated, range) : isolated;
        staged = own->staged != NULL ? dm_bitmap_or(staged, range) : staged;
        prune(extent);
        dm_extent_changed(extent);
    }
    if (image->isolated != NULL)
        image->isolated->intact &= !dm_bitmap_any(isolated);
    if (image->staged != NULL)
        image->staged->intact &= image->staged->gathered || !dm_bitmap_any(staged);
    free_rest(image->pool, &image->isolated, isolated);
    free_rest(image->pool, &image->staged, staged);
    free_image(image);
}

void dm_image_changed(struct dm_image *image)
{
    struct dm_extent *first = DM_OWNER(image->extents.next, struct dm_extent, sibling);

    if (dm_image_in_transfer(image)) {
        DM_IMAGE_EACH(extent, image)
            dm_extent_changed(extent);
    } else if (dm_list_empty(&image->extents) || dm_extent_size(first) != image->size) {
        divide(image);
    } else {
        prune(first);
        dm_extent_changed(first);
    }
}
