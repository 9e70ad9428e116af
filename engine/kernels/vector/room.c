#include "kernels/vector/room.h"

#if !defined(ONDA_DOUBLE)
const OndaRoomKernels VARIANT(room_table) = {
    .reflect_rays = VARIANT(reflect_rays),
    .cross_sphere = VARIANT(cross_sphere),
    .catch_rain = VARIANT(catch_rain),
    .deposit = VARIANT(deposit),
    .meet_triangles = VARIANT(meet_triangles),
    .meet_faces = VARIANT(meet_faces),
    .place_pulses = VARIANT(place_pulses),
    .add_pulses = VARIANT(add_pulses),
};
#endif
