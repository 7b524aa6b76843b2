// Asks the plugin's `count` endpoint about a text.
async function countWords(text, token) {
    const response = await fetch("/api/v1/plugin/extension/word_tools/count", {
        method: "POST",
        headers: { Authorization: `Bearer ${token}` },
        body: text,
    });
    return response.json();
}
