// A surfel becomes a square of pixels. Mirrors _project_chunk in maps/surfels/splatting.py.

uniform usamplerBuffer surfels;  // whole chunks, with one array per field
uniform vec3 selection;          // least confidence, seen from, seen before
uniform mat4x3 camera_from_map;
uniform vec2 size_px, focal_px, centre_px;
uniform vec2 noise;              // DepthNoise

flat out vec4 point_and_weight;
flat out vec4 normal_and_radius;
flat out vec4 colour_and_birth;
flat out vec4 pixel_and_reach;  // and the reach that it has however it is slanted

uint word(int offset) {
    return texelFetch(surfels, gl_VertexID / CHUNK * CHUNK_WORDS + offset).r;
}

float field(int first_word) {
    return uintBitsToFloat(word(first_word + gl_VertexID % CHUNK));
}

// Colours and spacings are 16 bits wide, two to a word.
float narrow_field(int first_word) {
    int i = gl_VertexID % CHUNK;
    return float((word(first_word + i / 2) >> (16 * (i % 2))) & 0xFFFFu);
}

float surface_thickness_m(float z) {
    return 0.01 + 3.0 * (noise[0] + noise[1] * z * z);
}

void main() {
    vec3 point = camera_from_map * vec4(field(X_WORD), field(Y_WORD), field(Z_WORD), 1.0);
    vec3 normal = camera_from_map * vec4(field(NX_WORD), field(NY_WORD), field(NZ_WORD), 0.0);
    float z = max(point.z, NEAREST_M), seen_s = field(SEEN_S_WORD);
    vec2 pixel = focal_px * point.xy / z + centre_px;
    float radius_m = field(RADIUS_M_WORD), radius_px = radius_m * focal_px.x / z;
    float spacing = narrow_field(SPACING_WORD);
    float apart_px = spacing > 1.0 ? 0.7 * spacing * radius_px * max(abs(normal.z), 0.5) : 0.0;
    float least_reach = max(0.5 * floor(apart_px + 1.3), 1.0);
    float reach = min(max(floor(0.4 * radius_px + 0.6), least_reach), WIDEST_REACH_PX);

    bool drawn = point.z > NEAREST_M && dot(normal, point) < 0.0
        && all(greaterThanEqual(pixel, vec2(0.0))) && all(lessThan(pixel, size_px - 1.0))
        && field(CONFIDENCE_WORD) >= selection[0]
        && seen_s >= selection[1] && seen_s < selection[2];

    point_and_weight = vec4(point, field(WEIGHT_WORD) / (reach * reach * reach * reach));
    normal_and_radius = vec4(normal, radius_m);
    pixel_and_reach = vec4(pixel, reach, least_reach);
#if FINDING_FRONT
    colour_and_birth = vec4(0.0);
    // Pushed back, so that the whole front surface passes the depth test. The CPU measures from
    // that surface's mean, which lies a little behind its nearest splat.
    z += 1.1 * (0.01 + surface_thickness_m(z));
#else
    vec3 rgb = vec3(narrow_field(RED_WORD), narrow_field(GREEN_WORD), narrow_field(BLUE_WORD));
    colour_and_birth = vec4(rgb / COLOUR_STEPS, field(BORN_S_WORD));
#endif
    // Row 0 is at the bottom, where reading starts. Any depth fits, with no far plane.
    vec3 place = 2.0 * vec3((pixel + 0.5) / size_px, z / (z + 4.0)) - 1.0;
    gl_Position = vec4(drawn ? place : vec3(2.0), 1.0);
    gl_PointSize = 2.0 * reach + 0.125;  // rasterisers round the centre
}
