"""The demo, its worker and its page, in a real browser."""

import sys

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

from ..support.fleet import ROOT
from ..support.servers import wait_until
from .browser import chromium, resize
from .support import serving


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


def test_find_failures_retry_them_resume_a_workflow_and_see_them_succeed(browser):
    def text():
        return " ".join(browser.execute_script("return document.body?.innerText ?? ''").split())

    def press(element, expected):
        """By keyboard. The page that follows must fit a phone too."""
        element.send_keys(Keys.ENTER)
        wait_until(lambda: expected in text(), repr(expected))
        wait_until(lambda: browser.execute_script("return document.readyState") == "complete", "it")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 375

    def link(words):
        return browser.find_element(By.PARTIAL_LINK_TEXT, words)

    def button(words):
        return browser.find_element(By.XPATH, f"//button[contains(., '{words}')]")

    def reload_until(expected):
        wait_until(lambda: browser.refresh() or expected in text(), repr(expected))

    demo = [sys.executable, ROOT / "examples/demo.py", "--browse", "0"]
    with serving({"args": demo, "text": True}) as url:
        resize(browser, 375, 700)
        browser.get(url)
        reload_until("Succeeded 9 Failed 7")
        press(link("tasks.fetch"), "did not answer")
        press(link("tasks.fetch"), "raise ConnectionError(")
        press(browser.find_element(By.LINK_TEXT, "Retry"), "Retry 1 task?")
        press(button("Retry 1 task"), "Sent 1 task again")
        press(link("See the task"), "Details")
        reload_until("SUCCESS")
        assert "Result 'page " in text()

        browser.get(f"{url}/tasks")
        browser.find_element(By.NAME, "error").send_keys("ConnectionError")
        press(button("Filter"), "Clear")
        for box in browser.find_elements(By.CSS_SELECTOR, "[type=checkbox]"):
            box.send_keys(Keys.SPACE)
        press(button("Retry the ticked"), "Retry 2 tasks?")
        press(button("Retry 2 tasks"), "Sent 2 tasks again")
        browser.get(url)
        reload_until("Succeeded 12 Failed 4")

        browser.get(f"{url}/tasks?name=tasks.count_stock&state=failed")
        press(link("tasks.count_stock"), "Steps that wait on it")
        press(link("tasks.report"), "Never sent, because of 1 failure")
        press(
            browser.find_element(By.LINK_TEXT, "Resume"), "will follow: tasks.total, tasks.report"
        )
        press(button("Resume 1 task"), "Sent 1 task again")
        press(link("See the task"), "Details")
        reload_until("120 items in stock")
        browser.get(url)
        reload_until("Succeeded 15 Failed 1")
    assert browser.get_log("browser") == []  # nothing was blocked or missing
