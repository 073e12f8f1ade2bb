// A splat is the surfel's oriented disc, weighted by the same tent as on the CPU.

uniform vec2 focal_px, centre_px;

flat in vec4 point_and_weight;
flat in vec4 normal_and_radius;
flat in vec4 colour_and_birth;
flat in vec4 pixel_and_reach;

layout(location = 0) out vec4 vertex_sum;  // and the sum of the weights
layout(location = 1) out vec4 normal_sum;
layout(location = 2) out vec4 colour_sum;
layout(location = 3) out vec4 birth;

bool ray_meets_disc(vec2 pixel) {
    vec3 ray = vec3((pixel - centre_px) / focal_px, 1.0);
    vec3 centre = point_and_weight.xyz, normal = normal_and_radius.xyz;
    // Both sides are multiplied by this, which is zero for a disc seen edge-on.
    float facing = dot(normal, ray);
    return length(dot(normal, centre) * ray - facing * centre) <= -facing * normal_and_radius.w;
}

void main() {
    vec2 pixel = gl_FragCoord.xy - 0.5;
    vec2 apart = abs(pixel - pixel_and_reach.xy), tent = pixel_and_reach.z - apart;
    // A far or slanted disc can slip between the rays, so the nearest pixels always count.
    bool covered = max(apart.x, apart.y) < pixel_and_reach.w || ray_meets_disc(pixel);
    if (!covered || min(tent.x, tent.y) <= 0.0) discard;

    float weight = point_and_weight.w * tent.x * tent.y + 1e-12;
    vertex_sum = weight * vec4(point_and_weight.xyz, 1.0);
    normal_sum = weight * vec4(normal_and_radius.xyz, 1.0);
    colour_sum = weight * vec4(colour_and_birth.rgb, 1.0);
    birth = colour_and_birth.aaaa;
}
