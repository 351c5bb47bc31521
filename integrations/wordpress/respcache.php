<?php

/**
 * Plugin Name: respcache
 * Description: Tags each page with what it shows, and purges those tags when something changes.
 * Requires at least: 6.1
 * Requires PHP: 7.4
 *
 * Copy this file into wp-content/mu-plugins. It reads two constants of wp-config.php:
 * RESPCACHE_PURGE_URL (default http://127.0.0.1:6081) and RESPCACHE_PURGE_TOKEN.
 */

namespace Respcache;

defined('ABSPATH') || exit;

// Besides these, there is post-<id> for each post, and type-<name> for a list
// that any edit to a post of that type can change.
const SITE = 'site';         // on every page
const LISTS = 'lists';       // depends on which posts are public, and where they are filed
const COMMENTS = 'comments'; // lists the comments of more than one post
const ANY = 'any';           // any edit can change it, as it can a search

// For a page that may show anything. Every purge has the second tag.
const UNKNOWN = [SITE, 'unknown'];

// Past this, one broad tag stands for them all. It keeps a header under 4 KiB.
const MAX_TAGS = 150;

// The option that holds the last failure, and the cron event that mends it.
const FAILURE = 'respcache_failure';
const RETRY = 'respcache_retry';

/** Spells tags for a header. A purge spans hosts, so each installation has a prefix. */
function spell(array $tags): string
{
    global $wpdb;
    $prefix = 'wp' . substr(md5(DB_NAME . $wpdb->base_prefix), 0, 5) . '-';
    return $prefix . implode(",$prefix", $tags);
}

/** Runs $watch at a hook, and leaves a filter's value as it is. */
function observe(array $hooks, callable $watch): void
{
    foreach ($hooks as $hook) {
        add_filter($hook, function (...$args) use ($watch) {
            $watch(...$args);
            return $args[0] ?? null;
        }, PHP_INT_MAX, 6);
    }
}

/** Collects what one response shows, and sends it as Cache-Tag. */
final class Page
{
    private array $tags = [SITE => true];
    private array $queries = [];

    public function start(): void
    {
        // These tags stand if the header leaves before the page is complete.
        $this->send(UNKNOWN);
        ob_start(null, 4 * MB_IN_BYTES);
        add_action('shutdown', fn() => $this->finish(), 0); // WordPress ends the buffers at 1

        observe(['posts_pre_query'], fn($posts, $query) => $this->queries[] = $query);
        observe(['the_post', 'respcache_shows_post'], fn($post) => $this->show($post));
        observe(
            ['the_title', 'post_link', 'page_link', 'post_type_link', 'get_post_status', 'get_post_metadata'],
            fn($value, $post = 0) => $this->show($post)
        );
        observe(['get_comment'], fn($comment) => $this->show($comment->comment_post_ID ?? 0));
        observe(['get_pages'], function ($pages, $args = []) {
            array_map([$this, 'show'], $pages ?: []);
            $this->tagIf(!empty($args['number']) || !empty($args['meta_key']), 'type-' . ($args['post_type'] ?? 'page'));
        });
        observe(['pre_get_comments'], function ($query) {
            $this->show($query->query_vars['post_id']);
            $this->tagIf(!$query->query_vars['post_id'], COMMENTS, LISTS);
        });
        observe(['pre_get_terms'], fn($query) => $this->tagIf(
            empty($query->query_vars['object_ids']) && $query->query_vars['hide_empty'],
            LISTS
        ));
        // These count or list posts without a WP_Query.
        observe([
            'get_previous_post_where', 'get_next_post_where', 'getarchives_where', 'get_calendar', 'wp_count_posts',
            'get_usernumposts', 'is_multi_author', 'pre_get_users', 'list_cats', 'rest_api_init',
        ], fn() => $this->tagIf(true, LISTS));
    }

    private function tagIf(bool $condition, string ...$tags): void
    {
        if ($condition) {
            $this->tags += array_fill_keys($tags, true);
        }
    }

    /** Takes a post or its ID. */
    private function show($post): void
    {
        $id = $post->ID ?? $post;
        // A change to a menu purges the site, so its many items need no tags.
        if (is_numeric($id) && $id > 0 && (wp_cache_get($id, 'posts')->post_type ?? '') !== 'nav_menu_item') {
            $this->tags['post-' . (int) $id] = true;
        }
    }

    private function showQuery(\WP_Query $query): void
    {
        array_map([$this, 'show'], $query->posts ?: []);
        $this->tagIf($query->is_comment_feed, COMMENTS);
        if ($query->is_singular && $query->posts) {
            return;
        }
        // An empty feed is dated by the site's last edit.
        $byContent = $query->is_search || !empty($query->meta_query->queries) || ($query->is_feed && !$query->posts)
            || preg_match('/title|modified|comment_count/', json_encode([$query->get('orderby'), $query->get('date_query')]));
        foreach ((array) ($query->get('post_type') ?: 'any') as $type) {
            if ($type === 'any' || is_post_type_viewable($type)) {
                $this->tagIf(true, $byContent ? ANY : LISTS);
            } else {
                $this->tagIf(post_type_exists($type), "type-$type");
            }
        }
    }

    private function finish(): void
    {
        if (headers_sent()) {
            return;
        }
        if ((defined('DONOTCACHEPAGE') && DONOTCACHEPAGE) || (did_action('init') && is_user_logged_in())) {
            header('Cache-Control: private', false);
        }
        array_map([$this, 'showQuery'], $this->queries);
        if (http_response_code() === 200 && count($this->tags) <= MAX_TAGS) {
            $this->send(array_keys($this->tags));
        }
    }

    /** Replaces this plugin's line of the header, and keeps those of others. */
    private function send(array $tags): void
    {
        $lines = preg_grep('/^Cache-Tag:/i', headers_list());
        header('Cache-Tag: ' . spell($tags));
        foreach (array_diff($lines, ['Cache-Tag: ' . spell(UNKNOWN)]) as $line) {
            header($line, false);
        }
    }
}

/** Collects the tags that one request or command outdates, and purges them as it ends. */
final class Changes
{
    private const LISTED_BY = [
        'post_status', 'post_date', 'post_name', 'post_author', 'post_parent', 'post_password', 'post_type', 'menu_order',
    ];
    private const UNSEEN_TYPES = ['revision', 'oembed_cache', 'customize_changeset', 'user_request'];
    private const UNSEEN_META = '/^(_edit_|_oembed_|_pingme$|_encloseme$)/';
    private const UNSEEN_OPTIONS = '/^(_(site_)?transient_|respcache_|(cron|fresh_site|user_count|recently_edited)$)'
        . '|_children$|\.lock$|_has_published_posts$/';
    private const SHOWN_OPTIONS = '/^(blog|theme_mods_|widget_|sidebars_|page_|posts_per_|comments?_|thread_comments|close_comments'
        . '|show_|site|avatar_|rss_|default_comments|(home|template|stylesheet|active_plugins|permalink_structure|rewrite_rules'
        . '|category_base|tag_base|sticky_posts|date_format|time_format|timezone_string|gmt_offset|start_of_week|WPLANG'
        . '|require_name_email|use_smilies|users_can_register|wp_page_for_privacy_policy)$)/';

    private array $tags = [];
    private bool $ended = false;

    public function start(): void
    {
        observe(['clean_post_cache'], fn($id, $post) => $this->post($post, false));
        observe(['deleted_post'], fn($id, $post) => $this->post($post, true));
        observe(['add_attachment'], fn($id) => $this->post(get_post($id), true));
        observe(['transition_post_status'], function ($new, $old, $post) {
            $before = clone $post;
            $before->post_status = $old;
            $this->post($before, $new !== $old);
            $this->post($post, $new !== $old);
        });
        observe(['post_updated', 'attachment_updated'], function ($id, $after, $before) {
            $moved = array_filter(self::LISTED_BY, fn($field) => $after->$field !== $before->$field);
            $this->post($before, (bool) $moved);
            $this->post($after, (bool) $moved);
        });
        observe(['added_term_relationship', 'deleted_term_relationships'], fn($id) => $this->post(get_post($id), true));
        observe(['added_post_meta', 'updated_post_meta', 'deleted_post_meta'], function ($metaId, $id, $key) {
            if (apply_filters('respcache_meta_is_shown', !preg_match(self::UNSEEN_META, $key), $key)) {
                $id ? $this->post(get_post($id), false) : $this->outdate(SITE);
            }
        });
        // WordPress recounts after each change to an approved comment, and not for new spam.
        observe(['wp_update_comment_count'], fn($id) => $this->outdate("post-$id", COMMENTS, ANY));
        observe(['created_term'], fn() => $this->outdate(LISTS, ANY));
        observe(['profile_update'], function ($id) {
            if (user_can($id, 'edit_posts') || count_user_posts($id)) {
                $this->outdate(SITE);
            }
        });
        observe(['added_option', 'updated_option', 'deleted_option'], fn($name) => $this->option($name));
        observe([
            'edited_term', 'delete_term', 'wp_update_nav_menu', 'customize_save_after', 'deleted_user',
            'upgrader_process_complete', 'respcache_purge_site',
        ], fn() => $this->outdate(SITE));

        observe([RETRY, 'admin_init'], function () {
            if (!wp_doing_ajax() && get_option(FAILURE)) {
                $this->purge();
            }
        });
        // Before the buffers are sent, so that the editor's next request finds the purge done.
        add_action('shutdown', function () {
            $this->ended = true;
            $this->outdate();
        }, 0);
    }

    /** $moved says that the post may have entered, left or moved in a list. */
    private function post(?\WP_Post $post, bool $moved): void
    {
        if (!$post || $post->post_status === 'auto-draft' || in_array($post->post_type, self::UNSEEN_TYPES, true)) {
            return;
        }
        $type = get_post_type_object($post->post_type);
        $this->outdate("post-$post->ID");
        if (!$type || !is_post_type_viewable($type)) {
            // The built-in ones are menus, templates and styles.
            $this->outdate($type && $type->_builtin ? SITE : "type-$post->post_type");
        } elseif ($post->post_status === 'inherit' || is_post_status_viewable($post->post_status)) {
            $this->outdate(ANY, "type-$post->post_type");
            if ($moved) {
                // A page's place is also in menus, and in the URLs of its children.
                $this->outdate($type->hierarchical ? SITE : LISTS);
            }
        }
    }

    /** Plugins also keep counters in options, so an unknown one counts only when an administrator saves it. */
    private function option(string $name): void
    {
        $saving = defined('WP_CLI')
            || (($_SERVER['REQUEST_METHOD'] ?? 'GET') !== 'GET' && did_action('wp_loaded') && current_user_can('manage_options'));
        $shown = !preg_match(self::UNSEEN_OPTIONS, $name) && ($saving || preg_match(self::SHOWN_OPTIONS, $name));
        if (apply_filters('respcache_option_is_shown', $shown, $name)) {
            $this->outdate(SITE);
        }
    }

    private function outdate(string ...$tags): void
    {
        $this->tags += array_fill_keys($tags, true);
        if (isset($this->tags[SITE]) || count($this->tags) > MAX_TAGS) {
            $this->tags = [SITE => true];
        }
        if ($this->ended && $this->tags) {
            $this->purge();
        }
    }

    /** After a failure it purges the whole site, so no list of tags has to be kept. */
    private function purge(): void
    {
        global $wpdb;
        $failure = get_option(FAILURE);
        $tags = $failure ? [SITE] : [...array_keys($this->tags), 'unknown'];
        $this->tags = [];
        $error = request_purge($tags);
        if ($error !== null) {
            update_option(FAILURE, ['id' => uniqid('', true), 'error' => $error], false);
            error_log("respcache: a purge failed and will be tried again: $error");
            if (!wp_next_scheduled(RETRY)) {
                wp_schedule_single_event(time() + MINUTE_IN_SECONDS, RETRY);
            }
        } elseif ($failure) {
            // Only that failure: another request may have recorded a later one.
            $wpdb->delete($wpdb->options, ['option_name' => FAILURE, 'option_value' => maybe_serialize($failure)]);
            wp_cache_delete(FAILURE, 'options');
        }
    }
}

/** Returns null once the cache has acknowledged the purge, or else the cause. */
function request_purge(array $tags): ?string
{
    $headers = ['Surrogate-Key' => spell($tags)];
    if (defined('RESPCACHE_PURGE_TOKEN')) {
        $headers['Authorization'] = 'Bearer ' . RESPCACHE_PURGE_TOKEN;
    }
    $url = defined('RESPCACHE_PURGE_URL') ? RESPCACHE_PURGE_URL : 'http://127.0.0.1:6081';
    $response = wp_remote_request($url, ['method' => 'PURGE', 'headers' => $headers, 'timeout' => 5, 'redirection' => 0]);
    if (is_wp_error($response)) {
        return $response->get_error_message();
    }
    // Some other server at that address may answer 200 too, but not with a message.
    $status = wp_remote_retrieve_response_code($response);
    $message = json_decode(wp_remote_retrieve_body($response), true)['message'] ?? null;
    if (!is_string($message)) {
        return "status $status from a server that takes no purges";
    }
    return in_array($status, [200, 202], true) ? null : "status $status, $message";
}

function failure_notice(): ?string
{
    $failure = current_user_can('edit_posts') ? get_option(FAILURE) : null;
    return $failure ? "The page cache could not be purged, so visitors may see old pages ({$failure['error']}). "
        . 'The purge will be tried again. If this stays, check RESPCACHE_PURGE_URL and RESPCACHE_PURGE_TOKEN in wp-config.php.' : null;
}

add_action('admin_notices', function () {
    if ($notice = failure_notice()) {
        echo '<div class="notice notice-error"><p>', esc_html($notice), '</p></div>';
    }
});

// The block editor hides admin_notices.
add_action('enqueue_block_editor_assets', function () {
    if ($notice = failure_notice()) {
        $text = wp_json_encode($notice, JSON_HEX_TAG);
        wp_add_inline_script('wp-notices', "wp.data.dispatch('core/notices').createErrorNotice($text);");
    }
});

if (!wp_installing()) {
    (new Changes())->start();
    if (PHP_SAPI !== 'cli' && !is_admin() && ($_SERVER['REQUEST_METHOD'] ?? '') === 'GET') {
        (new Page())->start();
    }
}
