// A surfel becomes a square of pixels. Mirrors _project_chunk in mapping/surfels/splatting.py.

uniform usamplerBuffer surfels;  // whole chunks, with one array per field
uniform vec3 selection;          // least confidence, seen from, seen before
uniform mat4x3 camera_from_map;
uniform vec2 size_px, focal_px, centre_px;
uniform vec2 noise;              // DepthNoise

flat out vec4 point_and_weight;
flat out vec4 normal_and_radius;
flat out vec4 colour_and_birth;
flat out vec3 pixel_and_reach;

uint word(int offset) {
    return texelFetch(surfels, gl_VertexID / CHUNK * CHUNK_WORDS + offset).r;
}

float field(int first_word) {
    return uintBitsToFloat(word(first_word + gl_VertexID % CHUNK));
}

// Colours are 16 bits wide, two to a word.
float channel(int first_word) {
    int i = gl_VertexID % CHUNK;
    return float((word(first_word + i / 2) >> (16 * (i % 2))) & 0xFFFFu) / COLOUR_STEPS;
}

float surface_thickness_m(float z) {
    return 0.01 + 3.0 * (noise[0] + noise[1] * z * z);
}

void main() {
    vec3 point = camera_from_map * vec4(field(X_WORD), field(Y_WORD), field(Z_WORD), 1.0);
    vec3 normal = camera_from_map * vec4(field(NX_WORD), field(NY_WORD), field(NZ_WORD), 0.0);
    float z = max(point.z, NEAREST_M), radius_m = field(RADIUS_M_WORD), seen_s = field(SEEN_S_WORD);
    vec2 pixel = focal_px * point.xy / z + centre_px;
    float reach = floor(clamp(0.4 * radius_m * focal_px.x / z + 0.6, 1.0, WIDEST_REACH_PX));

    bool drawn = point.z > NEAREST_M && dot(normal, point) < 0.0
        && all(greaterThanEqual(pixel, vec2(0.0))) && all(lessThan(pixel, size_px - 1.0))
        && field(CONFIDENCE_WORD) >= selection[0]
        && seen_s >= selection[1] && seen_s < selection[2];

    point_and_weight = vec4(point, field(WEIGHT_WORD) / (reach * reach * reach * reach));
    normal_and_radius = vec4(normal, radius_m);
    pixel_and_reach = vec3(pixel, reach);
#if FINDING_FRONT
    colour_and_birth = vec4(0.0);
    // Pushed back, so that the whole front surface passes the depth test. The CPU measures from
    // that surface's mean, which lies a little behind its nearest splat.
    z += 1.1 * (0.01 + surface_thickness_m(z));
#else
    colour_and_birth = vec4(
        channel(RED_WORD), channel(GREEN_WORD), channel(BLUE_WORD), field(BORN_S_WORD));
#endif
    // Row 0 is at the bottom, where reading starts. Any depth fits, with no far plane.
    vec3 place = 2.0 * vec3((pixel + 0.5) / size_px, z / (z + 4.0)) - 1.0;
    gl_Position = vec4(drawn ? place : vec3(2.0), 1.0);
    gl_PointSize = 2.0 * reach + 0.125;  // rasterisers round the centre
}
