// From weighted sums to the images of a view: one plane for each coordinate, as the CPU has them.

uniform sampler2D vertex_sums, normal_sums, colour_sums, births;

layout(location = 0) out float x;
layout(location = 1) out float y;
layout(location = 2) out float z;
layout(location = 3) out float nx;
layout(location = 4) out float ny;
layout(location = 5) out float nz;
layout(location = 6) out vec4 colour;
layout(location = 7) out float born_s;

void main() {
    ivec2 pixel = ivec2(gl_FragCoord.xy);
    vec4 vertex = texelFetch(vertex_sums, pixel, 0);
    float mean = vertex.w > 0.0 ? 1.0 / vertex.w : 0.0;
    vec3 normal = mean * texelFetch(normal_sums, pixel, 0).xyz;
    normal *= inversesqrt(dot(normal, normal) + 1e-20);

    x = mean * vertex.x;
    y = mean * vertex.y;
    z = mean * vertex.z;
    nx = normal.x;
    ny = normal.y;
    nz = normal.z;
    born_s = texelFetch(births, pixel, 0).r;
    colour = vec4(mean * texelFetch(colour_sums, pixel, 0).rgb / 255.0, 1.0);
}
