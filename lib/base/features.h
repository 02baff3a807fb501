/* What the kernel may or may not offer: one entry for each DMEM_CAP_ bit. */
#ifndef DM_BASE_FEATURES_H
#define DM_BASE_FEATURES_H

#define DM_FEATURES 9

struct dm_feature {
    const char *name; /* as in DMEM_DISABLE */
    unsigned bit;
    const char *benefit;       /* a sentence */
    const char *cost, *remedy; /* they follow "without it," and "to get it," */
};

extern const struct dm_feature dm_features[DM_FEATURES];

#define DM_FEATURES_EACH(feature)                                                             \
    for (const struct dm_feature *feature = dm_features; feature < dm_features + DM_FEATURES; \
         feature++)

#endif
